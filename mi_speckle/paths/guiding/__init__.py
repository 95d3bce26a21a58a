"""Walks that are split and thinned out by their importance, so that many reach a sensor which sees little light."""
