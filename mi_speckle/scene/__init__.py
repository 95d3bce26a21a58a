"""Loads Mitsuba's scenes, reads them into a problem, and refuses unsupported ones."""
