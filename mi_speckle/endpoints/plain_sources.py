"""Plane waves and point sources.

They are e^(ik i.x) for an irradiance of 1, and e^(ikr) / r^((D - 1) / 2) for an intensity of 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np
from scipy.spatial.transform import Rotation

from mi_speckle.arrays import Array
from mi_speckle.endpoints.layouts import normalised, read_angles, read_rotation
from mi_speckle.inputs.coefficients import grey_property
from mi_speckle.inputs.properties import Reader
from mi_speckle.mean.rays import ray_mean
from mi_speckle.mean.shadow import shadow_mean
from mi_speckle.mean.specular import specular_mean
from mi_speckle.mean.unscattered import legs_for, unscattered
from mi_speckle.paths.flight import Flight, flight_of
from mi_speckle.problem.endpoints import Endpoints, coincide
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.source import Source


@dataclass(frozen=True)
class PlainSources(Source):
    def unscattered(self, problem: Problem, views: Endpoints) -> Array:
        flight = problem.built(flight_of)
        if views.is_point[0]:
            direct = unscattered(problem, views, legs_for(views, self.reversed(), problem, flight))
            return np.where(self.is_point & coincide(views.vectors, self.vectors[0]), np.nan, direct)
        if self.is_point[0]:
            return unscattered(problem, self, legs_for(self, views, problem, flight))
        return _diffracted(problem, flight, self, views.vectors)


def read_planewave(props: mi.Properties) -> PlainSources:
    reader = Reader(props)
    irradiance = grey_property(reader, "irradiance", 1.0)
    listed = reader.one_of("direction", "directions", "filename")
    sweep = reader.one_of("tilts", "count")
    angles = None
    if listed in ("directions", "filename"):
        reader.one_of(listed, "tilts", "count")
        directions = reader.triples(listed)
    else:
        directions = reader.vector("direction", (0, 0, 1))[None]
    directions = normalised(reader, directions)
    if sweep is not None:
        angles = read_angles(reader, sweep)
        axis = normalised(reader, reader.vector("tilt_axis", (0, 1, 0)))
        if abs(axis @ directions[0]) > 1e-6:
            raise reader.error(
                f"tilt_axis {axis} is not perpendicular to the direction, so the tilts would not be the "
                "angles stated. Give a tilt_axis at right angles to it."
            )
        directions = Rotation.from_rotvec(np.radians(angles)[:, None] * axis).apply(directions[0])
    return PlainSources.of(
        directions @ read_rotation(reader).T, points=False, amplitude=np.sqrt(irradiance), angles=angles
    )


def _diffracted(problem: Problem, flight: Flight, source: Endpoints, views: Array) -> Array:
    """Far field at both ends: what the bodies take out of the plane wave, and what interfaces send on."""
    mean = shadow_mean(problem, flight, source.vectors[0], views)
    if flight.refracts:
        mean += (ray_mean if problem.boundary.has_curved_interfaces else specular_mean)(problem, flight, source, views)
    return mean
