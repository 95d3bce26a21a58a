"""The far-field mean under a plane wave: the diffraction pattern of the bodies' shadow.

The coherent wave inside is e^(ik i.x - tau_i(x) / 2). With q = k (i - v) and dk = i sigma_t / 2, it radiates

    m = c dk (s(i.v) / s(1)) integral of f dV,    f = e^(i q.x - tau_i / 2).

Along i, f is an exponential with rate i (q.i + dk), so the volume integral is one over the medium's faces,
and that has a closed form on every triangle over which tau_i is linear.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, Column, split_lanes, upload
from ..geometry.triangles import area_vectors
from ..model.problem import Problem
from ..transport.flight import Flight
from ..transport.scattering import scatterer_of
from .shadow import shadow_triangles

_TRIANGLES_A_LANE = 64
_LANES_IN_MEMORY = 2**21


def diffracted_mean(problem: Problem, flight: Flight, source: Array, views: Array) -> Array:
    boundary = problem.boundary
    k = 2 * np.pi / problem.settings.wavelength
    c = k / (2 * np.pi) if boundary.dimension == 3 else np.sqrt(k / (2 * np.pi)) * np.exp(0.25j * np.pi)
    corners, face, depths = shadow_triangles(boundary, flight, source)
    flux = area_vectors(corners) @ source / boundary.wall_height
    q = k * (source - views)
    mean = np.zeros(len(views), complex)
    for medium in boundary.media:
        holds = np.array([region.medium is medium for region in boundary.regions], int)
        outwards = holds[boundary.faces.sides[face]] @ (1, -1)
        used = outwards != 0
        if medium.sigma_t == 0 or not used.any():
            continue
        cosines = upload(mi.Float, np.append(np.clip(views @ source, -1, 1), 1))
        density = scatterer_of(medium, boundary.dimension).density(cosines) + dr.zeros(mi.Float, len(cosines))
        lobe = np.sqrt(np.array(density, float))
        dk = 0.5j * medium.sigma_t
        surface = fourier_sum(corners[used], -depths[used] / 2, (flux * outwards)[used], q)
        mean += c * dk * lobe[:-1] / lobe[-1] * surface / (1j * (q @ source + dk))
    return mean


def fourier_sum(corners: Array, exponents: Array, weights: Array, q: Array) -> Array:
    """For each q, the sum over triangles of weight x the mean of e^(i q.x + linear exponent)."""
    blocks = -(-len(corners) // _TRIANGLES_A_LANE)
    origins = Column(mi.Vector3d, corners[:, 0])
    edges = [Column(mi.Vector3d, corners[:, n] - corners[:, 0]) for n in (1, 2)]
    levels, scales = Column(mi.Vector3d, exponents), Column(mi.Float64, weights)
    count, stride = dr.opaque(mi.UInt32, len(corners)), dr.opaque(mi.UInt32, blocks)

    def transform(part: Array) -> Array:
        row, block = split_lanes(len(part), blocks)
        wave = Column(mi.Vector3d, part)[row]

        def add(triangle: mi.UInt32, total: mi.Complex2d) -> tuple[mi.UInt32, mi.Complex2d]:
            level = levels[triangle]
            phases = [mi.Float64(0), *(dr.dot(wave, edge[triangle]) for edge in edges)]
            average = _mean_exponential([mi.Complex2d(level[n], phases[n]) for n in range(3)])
            shift = dr.exp(mi.Complex2d(0, dr.dot(wave, origins[triangle])))
            return triangle + stride, total + average * shift * scales[triangle]

        start = (block, dr.zeros(mi.Complex2d))
        total = dr.while_loop(start, lambda triangle, _: triangle < count, add, label="mean")[1]
        dr.eval(total)
        real, imaginary = (np.array(values).reshape(-1, blocks).sum(axis=1) for values in total)
        return real + 1j * imaginary

    step = max(1, _LANES_IN_MEMORY // blocks)
    return np.concatenate([transform(q[start : start + step]) for start in range(0, len(q), step)])


def _mean_exponential(nodes: list[mi.Complex2d]) -> mi.Complex2d:
    """The mean of e^z over a triangle with z linear: twice the second divided difference of exp."""
    values = [dr.exp(node) for node in nodes]
    steps = [nodes[(n + 1) % 3] - nodes[n] for n in range(3)]
    sizes = [step.real**2 + step.imag**2 for step in steps]
    inverses = [dr.conj(step) * dr.rcp(size) for step, size in zip(steps, sizes, strict=True)]
    slopes = []
    for n in range(3):
        this, following = values[n], values[(n + 1) % 3]
        slopes.append(dr.select(sizes[n] > 1e-8, (following - this) * inverses[n], (following + this) * 0.5))
    # Divide by the longest step, which loses the fewest digits.
    mean, longest = (values[0] + values[1] + values[2]) * (1 / 3), mi.Float64(1e-6)
    for n in range(3):
        mean = dr.select(sizes[n] > longest, (slopes[(n + 1) % 3] - slopes[(n + 2) % 3]) * inverses[n] * 2, mean)
        longest = dr.maximum(longest, sizes[n])
    return mean
