"""The kinds of source and sensor, each in one place."""
