"""Plane waves and point sources.

They are e^(ik i.x) for an irradiance of 1, and e^(ikr) / r^((D - 1) / 2) for an intensity of 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import mitsuba as mi
import numpy as np
from scipy.spatial.transform import Rotation

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.endpoints.layouts import normalised, read_angles, read_rotation
from mi_speckle.inputs.introspection import grey_property
from mi_speckle.inputs.properties import Reader
from mi_speckle.mean import are_many, in_turn, unscattered
from mi_speckle.mean.direct import direct_field, legs_for
from mi_speckle.mean.rays import ray_mean
from mi_speckle.mean.shadow import shadow_mean
from mi_speckle.mean.specular import specular_mean
from mi_speckle.paths.flight import Flight, flight_of
from mi_speckle.problem.endpoints import Endpoints, coincide
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.source import Source


@dataclass(frozen=True)
class PlainSources(Source):
    """Each row is a plane wave or a point source."""

    @property
    def family(self) -> str:
        return "waves"


@unscattered.register(PlainSources)
def _unscattered(sources: PlainSources, problem: Problem) -> Array:
    views, settings = problem.views, problem.settings
    has_one_model = views.is_point[0] or sources.is_point.all()
    has_one_model |= not sources.is_point.any() and len(settings.wavelengths) > tuning.FEW_IN_TURN
    if has_one_model and are_many(problem) and not problem.boundary.has_curved_interfaces:
        return _plain_mean(problem, sources, views, settings.all_wavelengths).reshape(-1, problem.pair_count)
    return in_turn(problem, mean_of_plain_source)


def mean_of_plain_source(problem: Problem, source: Source, rows: slice) -> Array:
    """The model for ``in_turn``."""
    return _plain_mean(problem, source, problem.views.take(rows), [problem.settings.wavelength]).ravel()


def _plain_mean(problem: Problem, sources: Source, views: Endpoints, wavelengths: Sequence[float]) -> Array:
    """Wavelengths x pairs, in one or two axes. Unless the views are points, the sources are all points or all waves."""
    flight, is_paired = problem.built(flight_of), problem.settings.paired
    if views.is_point[0]:
        found = direct_field(problem, wavelengths, views, legs_for(views, sources.reversed(), problem), is_paired)
        for row in np.flatnonzero(sources.is_point):
            is_on_it = coincide(views.vectors, sources.vectors[row])
            found[:, 0 if is_paired else row, is_on_it & (np.arange(len(views)) == row) if is_paired else is_on_it] = (
                np.nan
            )
        return found
    if sources.is_point[0]:
        return direct_field(problem, wavelengths, sources, legs_for(sources, views, problem), is_paired).swapaxes(1, 2)
    parts = []
    for own in (slice(number, number + 1) for number in range(len(sources))):
        seen = views.vectors[own] if is_paired else views.vectors
        parts.append(_diffracted(problem, flight, sources.take(own), seen, np.array(wavelengths)))
    return np.hstack(parts)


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
