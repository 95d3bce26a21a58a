"""Walks and legs, vectorised in Dr.Jit."""
