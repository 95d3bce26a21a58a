"""Sums over terms: covariances and fields."""
