"""Fitting the parameters of media to measured curves."""
