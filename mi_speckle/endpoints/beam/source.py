"""The source ``gaussianbeam``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, count_up, download, plane_basis
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.endpoints.beam.legs import BeamLegs, BeamRoutes
from mi_speckle.endpoints.beam.mean import PassingBeam
from mi_speckle.endpoints.beam.order import least_order
from mi_speckle.endpoints.layouts import read_rotation
from mi_speckle.endpoints.plain_sources import PlainSources, read_planewave
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.inputs.properties import Reader
from mi_speckle.legs.interface import Legs
from mi_speckle.mean.unscattered import unscattered
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.free_waves import FreeRays
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import Footprint, defocus_range, drift_of
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source
from mi_speckle.terms.connections import Connector

WIDEST_DIVERGENCE = 0.2  # wavelength / (pi waist)
_CLIPPED = 0.02  # of a beam, that a mask may take off without diffracting it notably


@dataclass(frozen=True, kw_only=True)
class GaussianBeams(BeamAxes, PlainSources):
    def joined(self, parts: Sequence[Source]) -> GaussianBeams:
        waist = np.concatenate([getattr(part, "waist", np.zeros(len(part))) for part in parts])
        focus = np.concatenate([getattr(part, "focus", 0 * part.vectors) for part in parts])
        return GaussianBeams(**vars(Endpoints.join(parts)), waist=waist, focus=focus)

    def in_scene(self, boundary: Boundary, settings: Settings) -> GaussianBeams:
        """Each beam gets the footprint within which its walks are launched."""
        beams, footprints = super().in_scene(boundary, settings), np.full(len(self), None)
        # A movie needs the particles that will enter the beam; a covariance only those in it at first.
        drift = drift_of(boundary, settings) if settings.is_field else 0.0
        divergences = self.divergences(max(settings.all_wavelengths))
        for row in np.flatnonzero(self.waist):
            waist, focus, divergence, axis = self.waist[row], self.focus[row], divergences[row], beams.vectors[row]
            if divergence > WIDEST_DIVERGENCE * (1 + 1e-6):
                raise SpeckleError(
                    f"gaussianbeam: a waist of {waist:g} is a numerical aperture of {divergence:.3g}, and "
                    f"{WIDEST_DIVERGENCE} is the limit. "
                    f"Give {waist * divergence / WIDEST_DIVERGENCE * 1.001:.4g} or more."
                )
            if settings.dimension == 2 and abs(focus[1]) > 1e-6 * np.linalg.norm(focus):
                raise SpeckleError(
                    f"dimension is 2, but the focus of source {row} leaves the plane y = 0. Set its y to 0."
                )
            near, far = np.hypot(waist, divergence * defocus_range(boundary, focus[None], axis))
            footprints[row] = Footprint(focus, plane_basis(axis, boundary.dimension), np.full(2, drift), (near, far))
        return replace(beams, footprint=footprints)

    def unscattered(self, problem: Problem, views: Endpoints) -> Array:
        if not self.is_confined:
            return super().unscattered(problem, views)
        beam = PassingBeam(self, problem, problem.built(flight_of))
        if views.is_point[0]:
            return unscattered(problem, views, beam.legs)
        return sum((field for field, _ in beam.far_fields(views.vectors)), np.zeros(len(views), complex))

    def shaped_legs(self, plain: Callable[[], Legs], problem: Problem, order: int) -> Legs:
        routes = problem.built(_routes_to_scatterers)
        return BeamLegs(self.reversed(), routes, routes.of_endpoint, None if self.waist.all() else plain(), order)

    def choose_order(self, legs: Legs, starts: Connector, weights: Array) -> int:
        assert isinstance(legs, BeamLegs)
        return least_order(legs, starts, weights)

    def variables(self) -> dict[str, Array]:
        return {"source_waist": self.waist, "source_focus": self.focus}

    def describe(self, settings: Settings, order: int | None) -> str:
        points, beams = int(self.is_point.sum()), np.count_nonzero(self.waist)
        line = f"sources: {len(self) - points - beams} plane waves, {beams} beams, {points} points"
        if order is None:
            return line
        return f"{line}\nplane waves for a beam at each vertex: {order ** (settings.dimension - 1)}"

    def warn_of_limits(self, problem: Problem) -> None:
        """Masks cast sharp shadows, which is wrong once a clipped beam has gone a Rayleigh range."""
        boundary = problem.boundary
        if boundary.masks is None:
            return
        rayleigh = np.pi * self.waist**2 / problem.settings.wavelength
        rows = np.flatnonzero((self.waist > 0) & (rayleigh < 10 * boundary.clear_radius))[:16]
        if not len(rows):
            return
        size, rays = 1024 * len(rows), FreeRays(self.take(rows).reversed(), problem)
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


def _routes_to_scatterers(problem: Problem) -> BeamRoutes:
    assert isinstance(problem.sources, BeamAxes)
    return BeamRoutes(problem.sources.reversed(), problem, problem.built(flight_of), to_scatterers=True)


def read_gaussianbeam(props: mi.Properties) -> GaussianBeams:
    reader, axes = Reader(props), read_planewave(props)
    waist, to_world = reader.number("waist", above=0), reader.to_world()
    foci = (reader.triples("focus") if "focus" in reader else np.zeros((1, 3))) @ read_rotation(reader).T + to_world[
        :3, 3
    ]
    if len(foci) > 1 and len(axes) not in (1, len(foci)):
        raise reader.error(
            f"it has {len(foci)} foci and {len(axes)} directions. Give one of either, or as many of each."
        )
    beams = axes if len(axes) >= len(foci) else axes.take(np.zeros(len(foci), int))
    return GaussianBeams(**vars(beams), waist=np.full(len(beams), waist), focus=foci + np.zeros_like(beams.vectors))
