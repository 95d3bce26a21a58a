"""A Mitsuba scene read once into plain typed data. Refusals of bad input live here."""
