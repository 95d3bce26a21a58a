"""Views at points. Each gives the field there, whose squared modulus is the fluence rate."""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.endpoints.layouts import FilmSize, point_grid, read_angles, ring_of
from mi_speckle.endpoints.points import refuse_if_infinite, refuse_points_on_interfaces, sources_under_views
from mi_speckle.errors import warn
from mi_speckle.estimators.photons.layout import view_launchers
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.nearest import nearest_on_surface
from mi_speckle.inputs.properties import Reader
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.pixels import grains_and_steps
from mi_speckle.problem.problem import Problem, check_endpoints
from mi_speckle.problem.sensor import Sensor


@dataclass(frozen=True)
class NearField(Sensor):
    name = "nearfield"

    def launching_rows(self, boundary: Boundary) -> Array:
        """The 1 / r^2 of a point among the bodies would otherwise give an infinite variance."""
        centre, radius = boundary.bounding_sphere
        rows = np.flatnonzero(np.linalg.norm(self.vectors - centre, axis=1) < radius)
        if self.grid is not None and len(rows) > 1:
            # From further off than its own size, a patch of points sees as its middle does.
            patches = int(np.ceil(2 * self._size / max(self._clearance(boundary), 1e-9 * self._size))) ** 2
            rows = (
                rows[np.linspace(0, len(rows), min(len(rows), patches) + 2)[1:-1].astype(int)]
                if patches < len(rows)
                else rows
            )
        if len(rows) > tuning.MOST_LAUNCHING_VIEWS:
            rows = np.random.default_rng(0).choice(rows, tuning.MOST_LAUNCHING_VIEWS, replace=False)
        return rows

    def phase_centre(self, boundary: Boundary) -> Array | None:
        """Straight behind the grid, as deep as the middle of the media."""
        assert self.grid is not None
        middle, normal = self.vectors[self.middle], self.grid.axes[:, 2]
        depth = (boundary.scattering_sphere[0] - middle) @ normal
        return middle + depth * normal if abs(depth) > self._size else None

    @property
    def _size(self) -> float:
        return float(np.linalg.norm(self.vectors[-1] - self.vectors[0]))

    def _clearance(self, boundary: Boundary) -> float:
        """Of a grid from the bodies, at the least."""
        middle = self.vectors[[0, -1]].mean(axis=0, keepdims=True)
        place, outwards = nearest_on_surface(boundary, middle)
        gap = np.linalg.norm(middle - place) * np.sign(np.vdot(middle - place, outwards))
        return max(float(gap) - self._size / 2, 0.0)

    def pixels_a_grain(self, wavelength: float, light_moments: Array) -> float:
        sides = [] if self.grid is None else grains_and_steps(self.grid, wavelength, light_moments)
        distance = float(np.linalg.norm(self.vectors[self.middle] - light_moments[3, :3]))
        return float(min((max(grain * distance, wavelength / 2) / step for grain, step in sides), default=np.inf))


def read_nearfield(props: mi.Properties, film: FilmSize) -> NearField:
    reader = Reader(props)
    layout = reader.one_of("angles", "count", "points", "filename")
    to_world = reader.to_world()
    angles = grid = None
    if layout is None:
        if "radius" in reader or "to_world" not in reader:
            raise reader.error(
                "no points are given. Give to_world (a grid on a rectangle), radius with count or angles "
                "(a ring or arc), points or filename."
            )
        points, grid = point_grid(reader, film, to_world[:3, :3])
    elif layout in ("angles", "count"):
        angles = read_angles(reader, layout)
        points = reader.number("radius", above=0) * ring_of(angles)
    else:
        points = reader.triples(layout)
    return NearField.of(points @ to_world[:3, :3].T + to_world[:3, 3], points=True, angles=angles, grid=grid)


@view_launchers.register(NearField)
def _launchers(views: NearField, problem: Problem, width: float) -> Endpoints:
    return views


@check_endpoints.register(NearField)
def _check(views: NearField, problem: Problem) -> None:
    for source in sources_under_views(problem):
        refuse_if_infinite(problem, source, problem.settings.include_mean)
        warn(
            f"A view lies on point source {source}, at {problem.sources.vectors[source]}. Its speckle is right, but "
            "its mean is infinite and is given as NaN."
        )
    refuse_points_on_interfaces(views, problem)
