"""Sums over the terms that the transport yields, and the mean field."""
