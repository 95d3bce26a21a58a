"""Light followed out of the bodies as photons, for interfaces through which legs cannot be solved for.

A photon is launched from one end of the paths. Wherever it then turns, at a particle or an interface, it gives a term
to the endpoints that lie within a narrow cone about its new direction. That term has two rows, the photon's first turn
and this one, each with a straight leg. So the estimators sum it as they do a walk of two vertices.
"""
