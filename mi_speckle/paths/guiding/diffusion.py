"""The diffusion equation -div(D grad u) + sigma_a u = source, with D = l* / 3, by finite volumes on a lattice."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from itertools import product

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.ndimage import distance_transform_edt
from scipy.sparse.linalg import LinearOperator, cg, splu

from mi_speckle.analysis.tissue import surface_resistance
from mi_speckle.arrays import Array, download, upload_vectors
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.guiding.first_collisions import FirstCollisions
from mi_speckle.paths.guiding.lattice import Lattice
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.problem.problem import Problem

_LONGEST_STEP = 10  # times the usual transport length. Diffusion fails in clear layers, and would short-circuit there.
_MOST_ITERATIONS = 500
_PRECISION = 1e-13  # of the solution, against its peak


def coefficients_at(problem: Problem, points: Array) -> tuple[Array, Array, Array, Array]:
    """The region, sigma_t, sigma_a and the inverse transport length 1 / l* = sigma_t (1 - albedo g)."""
    media, scattering, point = problem.built(flight_of).media, problem.built(scattering_of), upload_vectors(points)
    region = problem.caster.region_at(point, mi.Bool(True))
    sigma_t, albedo = media.sigma_t(region, point), media.albedo(region, point)
    kind = scattering.draw_type(region, point, mi.PCG32(len(points)).next_float32())
    found = (region, sigma_t, sigma_t * (1 - albedo), sigma_t * (1 - albedo * scattering.mean_cosine[kind]))
    dr.eval(found)
    regions, extinction, absorption, transport = (download(part, len(points)) for part in found)
    return regions, extinction, absorption, transport


class DiffusionSolver:
    """Its arrays are flat over the lattice's cells. A cell outside the bodies stands for the nearest one within."""

    def __init__(self, problem: Problem, lattice: Lattice, usual_step: float, lit: Array):
        """``lit`` are points that are known to lie in a medium, however thin."""
        self.lattice, size, corners = lattice, lattice.volumes.size, product((0.25, 0.75), repeat=3)
        samples = np.concatenate([*(lattice.points(within) for within in corners), lit])
        regions, *coefficients = coefficients_at(problem, samples)
        cell = np.concatenate([np.tile(np.arange(size), 8), lattice.cells_of(lit)])
        counts = np.bincount(cell, regions > 0, size)
        self.sigma_t, absorption, transport, index, excess = (
            np.bincount(cell, part * (regions > 0), size) / np.maximum(counts, 1)
            for part in (*coefficients, problem.boundary.indices[regions], problem.boundary.group_excesses[regions])
        )
        inside = (counts >= 4) | np.isin(np.arange(size), cell[8 * size :])
        nearest = distance_transform_edt(~inside.reshape(lattice.shape), return_distances=False, return_indices=True)
        self._nearest = np.ravel_multi_index(nearest, lattice.shape).ravel()
        self.sigma_t = self.sigma_t[self._nearest]
        self.step = 1 / np.maximum(transport, 1 / (_LONGEST_STEP * usual_step))[self._nearest]
        self._rows = np.flatnonzero(inside)
        self._capacity = (index + excess) * inside * lattice.volumes.ravel()  # its light, per fluence and length
        conductivity, surface = self.step / 3, surface_resistance(np.maximum(index, 1))
        matrix = _conduction(lattice, inside, conductivity, surface)
        typical = (float(np.median(part[inside])) for part in (conductivity, absorption, surface))
        self._preconditioner = _uniform_solver(lattice, self._rows, *typical)
        self._matrix = (matrix + sparse.diags_array(absorption * lattice.volumes.ravel()))[self._rows][:, self._rows]

    def solve(self, powers: Array) -> Array:
        """The fluence, for a power in each cell."""
        sources = np.bincount(self._nearest, powers, len(powers))[self._rows]
        found = cg(self._matrix, sources, rtol=_PRECISION, maxiter=_MOST_ITERATIONS, M=self._preconditioner)[0]
        fluence = np.zeros(len(powers))
        fluence[self._rows] = np.maximum(found, 10 * _PRECISION * found.max())
        return fluence[self._nearest]

    def path_weighted(self, fluence: Array) -> Array:
        """A fluence that ``solve`` gave, times the mean optical length that its light has gone."""
        return self.solve(self._capacity * fluence)

    def stepper(self, length: float) -> Callable[[Array, Array], Array]:
        """The fluence within a step of optical length, from the powers in it and the fluence in the step before.

        This is the implicit Euler method, whose light fades more slowly than true light and so is a safe guide.
        """
        holding = self._capacity / length
        factorised = splu((self._matrix + sparse.diags_array(holding[self._rows])).tocsc(), "MMD_AT_PLUS_A", 0)

        def advance(powers: Array, before: Array) -> Array:
            sources, fluence = np.bincount(self._nearest, powers, len(powers)) + holding * before, np.zeros(len(powers))
            fluence[self._rows] = factorised.solve(sources[self._rows])
            return fluence[self._nearest]

        return advance

    def powers_of(self, collisions: FirstCollisions | None, onward: bool = True, dimmed: bool = False) -> Array:
        """By cell, adding up to 1. ``onward`` moves the light to where it has forgotten its direction."""
        if collisions is None:
            return np.zeros(self.lattice.volumes.size)
        cells = self.lattice.cells_of(collisions.points)
        ahead = np.maximum(self.step[cells] - 1 / np.maximum(self.sigma_t[cells], 1e-30), 0)
        return self.lattice.shares_of(
            collisions.points + collisions.directions * ahead[:, None] * onward, collisions.dimming if dimmed else None
        )


def _conduction(lattice: Lattice, inside: Array, conductivity: Array, surface: Array) -> sparse.csr_array:
    size = len(inside)
    numbers, leaks, links = np.arange(size).reshape(lattice.shape), np.zeros(size), []
    for axis, widths in enumerate(lattice.widths):
        width = np.broadcast_to(widths.reshape([-1 if n == axis else 1 for n in range(3)]), lattice.shape).ravel()
        area, resistance = lattice.volumes.ravel() / width, width / 2 / conductivity
        along = np.moveaxis(numbers, axis, 0)
        first, second = along[:-1].ravel(), along[1:].ravel()
        first, second = (side[inside[first] & inside[second]] for side in (first, second))
        link = area[first] / (resistance[first] + resistance[second])
        links.append(sparse.coo_array((link, (first, second)), (size, size)))
        leaks += (2 - np.bincount(np.append(first, second), minlength=size)) * area / (resistance + surface)
    coupling = sum(links[1:], links[0]).tocsr()
    coupling = coupling + coupling.T
    return sparse.diags_array(coupling.sum(axis=1) + leaks) - coupling


def _uniform_solver(
    lattice: Lattice, rows: Array, conductivity: float, absorption: float, surface: float
) -> LinearOperator:
    """The exact solution if one medium filled the whole lattice, by the eigenvectors along each axis."""
    rates, modes = [], []
    for widths in lattice.widths:
        halves = widths / 2 / conductivity
        links = 1 / (np.append(surface, halves) + np.append(halves, surface))
        matrix = np.diag(links[:-1] + links[1:]) - np.diag(links[1:-1], 1) - np.diag(links[1:-1], -1)
        values, vectors = eigh(matrix, np.diag(widths))
        rates.append(values)
        modes.append(vectors)
    decay = reduce(np.add.outer, rates) + absorption

    def solve(sources: Array) -> Array:
        cells = np.zeros(lattice.shape)
        cells.ravel()[rows] = sources
        # Each product takes the first axis, and puts its result last.
        spectrum = reduce(lambda part, own: np.tensordot(part, own, (0, 0)), modes, cells) / decay
        return reduce(lambda part, own: np.tensordot(part, own, (0, 1)), modes, spectrum).ravel()[rows]

    return LinearOperator((len(rows),) * 2, solve, dtype=float)
