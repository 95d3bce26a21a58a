"""The unscattered light that curved interfaces reflect and refract, from a grid of ray tubes.

Where the grid resolves the wavefront, each tube radiates as a small aperture. Where it cannot, the body is
large enough for geometrical optics: a view gets the tubes that leave in its direction.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, download, phasor, plane_basis, take, upload, upload_vectors
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.triangles import groups
from mi_speckle.legs.specular.newton import CAUSTIC_GAIN, newton_step
from mi_speckle.legs.specular.tubes import BranchedRays, Tube, branch
from mi_speckle.mean.fourier import kirchhoff_factor, sum_for_each
from mi_speckle.paths.flight import Flight
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem

_GRID = {2: (8192, 1), 3: (192, 192)}
_COMPANION = 1e-4  # cells between the rays of a tube
_MOST_EVENTS = 12
_RESOLVED = 0.05  # radians by which a wavefront may bend within one cell


def ray_mean(problem: Problem, flight: Flight, source: Endpoints, views: Array) -> Array:
    boundary, settings = problem.boundary, problem.settings
    direction = source.vectors[0]
    grids, areas = _launch_grid(boundary, direction)
    points, tube = grids[0], Tube([upload_vectors(grid) for grid in grids], [upload_vectors(direction[None])] * 3)
    rays = BranchedRays.starting(tube, mi.Vector3f(0))
    rays.path = upload(mi.Float64, points @ direction)

    mean, code = np.zeros(len(views), complex), np.zeros(len(points), np.int64)
    generations = branch(flight, rays, len(points), settings.leg_threshold, _MOST_EVENTS, for_mean=True)
    for events, generation in enumerate(generations):
        code = 2 * code[generation.parent] + generation.reflected
        leaves = generation.download(~generation.stretch.hit.found & ~generation.stretch.masked)
        if events == 0 or not leaves.any():
            continue
        for group in groups(code[leaves]):
            rows = np.flatnonzero(leaves)[group]
            leaving, run = take([generation.rays, generation.stretch], upload(mi.UInt32, rows))
            leaving.optical_depth += run.optical_depth
            dr.eval(leaving)
            mean += _radiate(problem, leaving, areas[generation.root[rows]], views)
    return mean


def _launch_grid(boundary: Boundary, direction: Array) -> tuple[list[Array], Array]:
    """The origins of each tube's three rays, and the area of each tube's cell.

    The cells are uniform on the bounding sphere and not on its shadow, to resolve the rays that graze a ball.
    """
    (centre, radius), dimension = boundary.bounding_sphere, boundary.dimension
    counts = _GRID[dimension]
    across, distance = plane_basis(direction, dimension), boundary.clear_radius
    # Off centre, so that no row of rays runs along the edges of a symmetric mesh.
    cells = np.stack(np.meshgrid(*(np.arange(n) - n / 2 + 0.47 for n in counts)), axis=-1).reshape(-1, 2)
    cells = cells[np.linalg.norm(cells, axis=1) < counts[0] / 2] * (1, dimension - 2)
    flat = []
    for shift in ((0, 0), (_COMPANION, 0), (0, _COMPANION)):
        angles = (cells + shift) * np.pi / counts[0]
        flat.append(radius * angles * np.sinc(np.linalg.norm(angles, axis=1, keepdims=True) / np.pi))
    edges = np.stack([flat[1] - flat[0], flat[2] - flat[0]], axis=1) / _COMPANION
    areas = np.abs(np.linalg.det(edges[:, : dimension - 1, : dimension - 1]))
    return [centre + part @ across - distance * direction for part in flat], areas


def _radiate(problem: Problem, rays: BranchedRays, areas: Array, views: Array) -> Array:
    dimension, wavelength = problem.settings.dimension, problem.settings.wavelength
    k, radius = 2 * np.pi / wavelength, problem.boundary.bounding_sphere[1]
    count, launched = len(areas), Column(mi.Float64, areas)

    def cell_edges(rays: BranchedRays) -> tuple[list[mi.Vector3d], list[mi.Vector3d]]:
        """How position on the wavefront, and direction, change from one cell to the next."""
        (origin, *origins), (direction, *directions) = rays.tube.origins, rays.tube.directions
        shifts = [(other - origin) * (1 / _COMPANION) for other in origins]
        turns = [(other - direction) * (1 / _COMPANION) for other in directions]
        return [shift - direction * dr.dot(shift, direction) for shift in shifts], turns

    def extent(edges: list[mi.Vector3d]) -> mi.Float64:
        return dr.norm(dr.cross(*edges) if dimension == 3 else edges[0])

    def wave(ray: BranchedRays, path: mi.Float64, caustics: mi.UInt32, size: mi.Float64) -> mi.Complex2d:
        turns = path / wavelength - 0.25 * mi.Float64(caustics)
        return mi.Complex2d(ray.fresnel * phasor(turns) * dr.exp(ray.optical_depth * -0.5)) * size

    def aperture(view: mi.Vector3d, row: mi.UInt32) -> mi.Complex2d:
        ray = take(rays, row)
        shifts, _ = cell_edges(ray)
        size = dr.sqrt(extent(shifts) * launched[row]) * (1 + dr.dot(view, ray.tube.directions[0])) / 2
        for shift in shifts[: dimension - 1]:
            half_phase = mi.Float(dr.dot(view, shift) * (k / 2))
            size *= mi.Float64(dr.select(dr.abs(half_phase) > 1e-4, dr.sin(half_phase) / half_phase, 1))
        return wave(ray, ray.path - dr.dot(view, ray.tube.origins[0]), ray.caustics, size)

    def geometrical(view: mi.Vector3d, row: mi.UInt32) -> mi.Complex2d:
        ray = take(rays, row)
        (shifts, turns), direction = cell_edges(ray), ray.tube.directions[0]
        a, b = newton_step(direction - view, turns[0], turns[1], dimension)
        share = dr.maximum(1 - dr.abs(a), 0) * dr.maximum(1 - dr.abs(b), 0)
        gain = dr.minimum(launched[row] / extent(turns), CAUSTIC_GAIN * radius ** (dimension - 1))
        # The eikonal's gradient in the view is minus the exit point, which moves with the view.
        exit_shift = shifts[0] * a + shifts[1] * b
        path = ray.path - dr.dot(view, ray.tube.origins[0]) - dr.dot(exit_shift, view - direction) / 2
        caustics = ray.caustics + ray.tube.caustics(mi.Float64(1e6 * radius))
        value = wave(ray, path, caustics, share * dr.sqrt(gain))
        return dr.select((share > 0) & (dr.dot(view, direction) > 0.5), value, 0)

    shifts, turns = cell_edges(rays)
    bend = k / 8 * dr.maximum(*(dr.abs(dr.dot(shift, turn)) for shift, turn in zip(shifts, turns, strict=True)))
    if np.nanmedian(download(bend, count)) < _RESOLVED:
        return -1j * kirchhoff_factor(k, dimension) * sum_for_each(views, count, aperture)
    return sum_for_each(views, count, geometrical)
