"""Gaussian beams."""
