"""The two ways from walks to terms: next-event estimation by legs, and photons followed out."""
