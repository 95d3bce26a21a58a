"""Derivatives of covariances with respect to the media.

The walks, their densities and their importance stay fixed, and the integrand is differentiated. A path's value is a
product, so its logarithm changes by a sum over its segments, collisions and turns. Each part of that sum is linear in
the parameters. Forward mode adds the parts up along a replay of the walk. Backward mode adds each part to the gradient
of its parameter.
"""
