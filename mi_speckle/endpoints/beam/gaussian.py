"""Gaussian beams that are each summed as a whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, count_up, download
from mi_speckle.calibration.leg_pilots import choose_order
from mi_speckle.endpoints.beam.axes import BeamAxes, beam_footprints, gaussian_areas, joined_axes
from mi_speckle.endpoints.beam.launchers import shared_launchers
from mi_speckle.endpoints.beam.legs import BeamLegs, BeamRoutes
from mi_speckle.endpoints.beam.mean import RAY_DIVERGENCE, PassingBeam
from mi_speckle.endpoints.beam.order import least_order
from mi_speckle.endpoints.beam.passing import PassingBeams
from mi_speckle.endpoints.beam.traced import is_traced, sums_of, traced_legs
from mi_speckle.endpoints.groups import JoinedLegs, beams_apart
from mi_speckle.endpoints.plain_sources import PlainSources, mean_of_plain_source
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.legs.choice import legs_to_sources, source_legs
from mi_speckle.legs.interface import Legs
from mi_speckle.mean import are_many, in_turn, mean_field, unscattered
from mi_speckle.mean.beamlets import traced_mean
from mi_speckle.mean.direct import direct_field
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.free_waves import FreeRays
from mi_speckle.problem.footprints import drift_of
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Launchers, Source
from mi_speckle.run.flaws import warn_of_limits
from mi_speckle.terms.connections import Connector

_CLIPPED = 0.02  # of a beam, that a mask may take off without diffracting it notably
_UNCLIPPED = 0.005

Kind = TypeVar("Kind", bound="GaussianBeams")


@dataclass(frozen=True, kw_only=True)
class GaussianBeams(BeamAxes, PlainSources):
    def joined(self, parts: Sequence[Source]) -> GaussianBeams:
        return type(self)(**vars(joined_axes(parts)))

    def in_scene(self: Kind, boundary: Boundary, settings: Settings) -> Kind:
        """Each beam gets the footprint within which its walks are launched."""
        beams = super().in_scene(boundary, settings)
        is_aside = (self.waist > 0) & (np.abs(self.focus[:, 1]) > 1e-6 * np.linalg.norm(self.focus, axis=1))
        if settings.dimension == 2 and is_aside.any():
            raise SpeckleError(
                f"dimension is 2, but the focus of source {is_aside.argmax()} leaves the plane y = 0. Set its y to 0."
            )
        # A movie needs the particles that will enter the beam; a covariance only those in it at first.
        drift = drift_of(boundary, settings) if settings.is_field else 0.0
        return replace(beams, footprint=beam_footprints(beams, max(settings.all_wavelengths), boundary, drift))

    def mode_areas(self, settings: Settings) -> Array:
        return gaussian_areas(self.waist, settings.dimension)

    def launchers(self, boundary: Boundary, settings: Settings) -> Launchers:
        if len(self) > tuning.MOST_LAUNCHING_SOURCES and self.waist.all():
            return shared_launchers(self, np.ones(len(self)), boundary, settings)
        return super().launchers(boundary, settings)

    def walks_for_field(self, terms_wanted: float, terms_a_walk: Array) -> float:
        """In a long list, each beam has too few of a pilot's walks to be judged alone."""
        if len(self) > tuning.MOST_LAUNCHING_SOURCES:
            return terms_wanted / terms_a_walk[-1]
        return super().walks_for_field(terms_wanted, terms_a_walk)

    def variables(self) -> dict[str, Any]:
        return {"source_waist": self.waist, "source_focus": self.focus}

    def describe(self, settings: Settings, order: int | None) -> str:
        points, beams = int(self.is_point.sum()), np.count_nonzero(self.waist)
        line = f"sources: {len(self) - points - beams} plane waves, {beams} beams, {points} points"
        return line if order is None else f"{line}\norder of a beam's legs: {order}"


def _routes_to_scatterers(problem: Problem) -> BeamRoutes:
    assert isinstance(problem.sources, BeamAxes)
    return BeamRoutes(problem.sources.reversed(), problem, problem.built(flight_of), to_scatterers=True)


@source_legs.register(GaussianBeams)
def _legs(beams: GaussianBeams, problem: Problem, effort: int, order: int) -> Legs:
    if is_traced(problem, order):
        if not beams.waist.all():
            groups = beams_apart(beams)
            return source_legs(groups, problem.with_ends(problem.settings, groups, problem.views), effort, order)
        return traced_legs(problem, order)
    routes = problem.built(_routes_to_scatterers)
    plain = None if beams.waist.all() else problem.built(legs_to_sources, effort)
    return BeamLegs(beams.reversed(), routes, routes.of_endpoint, plain, order)


@choose_order.register(GaussianBeams)
def _order(beams: GaussianBeams, legs: Legs, starts: Connector, weights: Array) -> int:
    if isinstance(legs, JoinedLegs):
        return choose_order(beams_apart(beams), legs, starts, weights)
    return least_order(legs, starts, weights)


@unscattered.register(GaussianBeams)
def _unscattered(beams: GaussianBeams, problem: Problem) -> Array:
    if is_traced(problem):
        if not beams.waist.all():
            return mean_field(problem.with_ends(problem.settings, beams_apart(beams), problem.views))
        return traced_mean(problem, problem.built(sums_of))
    views = problem.views
    rays_suffice = views.is_point[0] or beams.divergences(problem.settings.wavelength).min() >= RAY_DIVERGENCE
    if not (are_many(problem) and beams.waist.all() and (rays_suffice or len(beams) <= tuning.FEW_IN_TURN)):
        return in_turn(problem, _mean_of_one)
    by_rays = PassingBeams(beams, problem).at_views()
    if rays_suffice:
        return by_rays
    # An edge that clips so wide a beam would diffract it. One wavelength shows whether any does.
    exact = in_turn(problem.with_ends(replace(problem.settings, wavelengths=()), beams, views), _mean_of_one)
    is_clipped = np.abs(by_rays[0] - exact).max() > _UNCLIPPED * np.abs(exact).max()
    return in_turn(problem, _mean_of_one) if is_clipped else by_rays


def _mean_of_one(problem: Problem, source: GaussianBeams, rows: slice) -> Array:
    if not source.waist[0]:
        return mean_of_plain_source(problem, source, rows)
    beam, views = PassingBeam(source, problem), problem.views.take(rows)
    if views.is_point[0]:
        return direct_field(problem, [problem.settings.wavelength], views, beam.legs).ravel()
    return sum((field for field, _ in beam.far_fields(views.vectors)), np.zeros(len(views), complex))


@warn_of_limits.register(GaussianBeams)
def _warn_of_limits(beams: GaussianBeams, problem: Problem) -> None:
    """Masks cast sharp shadows, which is wrong once a clipped beam has gone a Rayleigh range."""
    boundary = problem.boundary
    if boundary.masks is None:
        return
    rayleigh = np.pi * beams.waist**2 / problem.settings.wavelength
    rows = np.flatnonzero((beams.waist > 0) & (rayleigh < 10 * boundary.clear_radius))[:16]
    if not len(rows):
        return
    size, rays = 1024 * len(rows), FreeRays(beams.take(rows).reversed(), problem)
    origin, direction, _ = rays.draw(count_up(size) // 1024, mi.PCG32(size))
    reach = problem.caster.cast(origin, direction, mi.Vector3f(0), mi.Bool(True)).distance
    blocked = download(problem.caster.meets_mask(origin, direction, reach * 1.001, mi.Bool(True)), size)
    shares = blocked.reshape(len(rows), -1).mean(axis=1)
    for row, share in zip(rows, shares, strict=True):
        if _CLIPPED < share < 1:
            warn(
                f"A mask takes {share:.0%} off beam {row}, and its shadow is rendered sharp. So narrow a beam "
                "would be diffracted by that edge. Model the light behind the mask as a beam of its own."
            )
            return
