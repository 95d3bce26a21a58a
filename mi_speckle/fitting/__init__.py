"""Fits of media to measured curves."""
