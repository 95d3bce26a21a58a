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
from mi_speckle.inputs.introspection import grey_property
from mi_speckle.inputs.properties import Reader
from mi_speckle.mean.at_once import FEW, are_many, unscattered_at_once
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
        return _diffracted(problem, flight, self, views.vectors, np.array([problem.settings.wavelength]))[0]

    def means(self, problem: Problem) -> Array | None:
        views, settings, flight = problem.views, problem.settings, problem.built(flight_of)
        if not are_many(problem) or problem.boundary.has_curved_interfaces:
            return None
        if views.is_point[0]:
            found = unscattered_at_once(
                problem, views, legs_for(views, self.reversed(), problem, flight), settings.paired
            )
            for row in np.flatnonzero(self.is_point):
                is_on_it = coincide(views.vectors, self.vectors[row]) & (
                    np.arange(len(views)) == row if settings.paired else True
                )
                found[:, 0 if settings.paired else row, is_on_it] = np.nan
            return found.reshape(len(found), -1)
        if self.is_point.all():
            found = unscattered_at_once(problem, self, legs_for(self, views, problem, flight), settings.paired)
            return found.swapaxes(1, 2).reshape(len(found), -1)
        if self.is_point.any() or len(settings.wavelengths) <= FEW:
            return None
        rows, wavelengths = [slice(row, row + 1) for row in range(len(self))], np.array(settings.wavelengths)
        seen = [views.vectors[row if settings.paired else slice(None)] for row in rows]
        return np.hstack(
            [
                _diffracted(problem, flight, self.take(row), own, wavelengths)
                for row, own in zip(rows, seen, strict=True)
            ]
        )

    def returned(self, problem: Problem) -> Array | None:
        if not self.is_point[0]:
            return self.means(problem)
        if not problem.boundary.refracts.any():
            return np.zeros((len(problem.settings.all_wavelengths), len(self)), complex)
        # A straight leg of no length is not found.
        return unscattered_at_once(problem, self, legs_for(self, self, problem, problem.built(flight_of)), paired=True)[
            :, 0
        ]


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


def _diffracted(problem: Problem, flight: Flight, source: Endpoints, views: Array, wavelengths: Array) -> Array:
    """Wavelengths x far views: what the bodies take out of a plane wave, and what interfaces send on."""
    each, k = (
        np.tile(views, (len(wavelengths), 1)),
        np.repeat(2 * np.pi / wavelengths, len(views) if len(wavelengths) > 1 else 1),
    )
    mean = shadow_mean(problem, flight, source.vectors[0], each, k)
    if problem.boundary.has_curved_interfaces:
        mean += ray_mean(problem, flight, source, views)
    elif flight.refracts:
        mean += specular_mean(problem, flight, source, each, k)
    return mean.reshape(len(wavelengths), -1)
