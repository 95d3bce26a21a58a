"""Legs through smooth interfaces, flat or curved."""
