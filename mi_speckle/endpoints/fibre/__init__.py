"""Multimode fibres. Their many modes add as powers, so rays describe them, and only a path's own phase is left."""
