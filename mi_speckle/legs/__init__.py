"""Legs: the complex transmission between a vertex and an endpoint.

Every endpoint is treated as a view. A source enters as ``sources.reversed()``, which reciprocity allows.
"""
