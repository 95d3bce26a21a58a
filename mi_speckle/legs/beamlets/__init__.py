"""Beams through interfaces of any shape, as sums of *beamlets*: Gaussian beams so narrow that they stay Gaussian.

Each beamlet's central ray is traced once. Its field at any vertex is then a closed form, so no root has to be found.
"""
