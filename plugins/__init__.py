"""Mitsuba plugins, one a file. Each file runs again whenever the variant changes."""
