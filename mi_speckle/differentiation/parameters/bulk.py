"""How much a medium scatters and absorbs."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.differentiation.parameters.parameter import Parameter
from mi_speckle.differentiation.variations import Basis, Even, ScaledGrid, Variation
from mi_speckle.media.grids import Voxels, scaled, values_of
from mi_speckle.media.medium import Medium
from mi_speckle.media.voxels import EntryVisitor
from mi_speckle.paths.extinction import Extinction
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.replay import Collision, Segment
from mi_speckle.problem.problem import Problem

_STEP = 1e-7
_FLOOR = "Give it a floor above 0, such as a hundredth of its usual value; voxels outside the body may hold any."


@dataclass(frozen=True, eq=False, kw_only=True)
class Bulk(Parameter):
    @abstractmethod
    def _scattering(self, media: Extinction, site: Collision) -> mi.Float:
        """The derivative of log sigma_s."""

    def _variation(self, problem: Problem, basis: Basis, extinction: complex, scatters: bool = True) -> Variation:
        media, fills = problem.built(flight_of).media, self._regions(problem)

        def at_collision(on_entry: EntryVisitor, site: Collision) -> mi.Float:
            return basis.at(on_entry, site.point, dr.select(fills[site.region], self._scattering(media, site), 0))

        def along(on_entry: EntryVisitor, segment: Segment) -> mi.Float:
            return basis.along(on_entry, replace(segment, length=dr.select(fills[segment.region], segment.length, 0)))

        return Variation(
            basis.size, at_collision=at_collision if scatters else None, along=along, extinction=extinction
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SigmaT(Bulk):
    """At a fixed albedo. Mitsuba's ``scale`` multiplies it."""

    scale: float
    family = ("bulk", "sigma_t and albedo")

    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        medium = self._medium(problem)
        self._refuse_unsampled(self.value * self.scale == 0, "it is 0", _FLOOR)
        basis = basis or (_throughout(medium) if self.is_number else self._basis(None, medium.bounds))
        return self._variation(problem, basis, self.scale * (1 - 1j * medium.delay))

    def changed(self, medium: Medium, value: float) -> Medium:
        return replace(medium, sigma_t=scaled(medium.sigma_t, value / float(self.value)))

    def _scattering(self, media: Extinction, site: Collision) -> mi.Float:
        return dr.opaque(mi.Float, self.scale) / media.sigma_t(site.region, site.point)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scale(SigmaT):
    """Of a grid of sigma_t, as a whole."""

    @property
    def can_be_mapped(self) -> bool:
        return False

    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        medium = self._medium(problem)
        self._refuse_unsampled(self.value == 0, "it is 0", "Give more.")
        profile = scaled(medium.sigma_t, 1 / float(self.value))
        assert isinstance(profile, Voxels)
        return self._variation(problem, ScaledGrid(profile, medium.bounds), 1 - 1j * medium.delay)


@dataclass(frozen=True, eq=False, kw_only=True)
class Albedo(Bulk):
    """At a fixed sigma_t."""

    limits, family = (0, 1), SigmaT.family

    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        self._refuse_unsampled(self.value == 0, "it is 0", _FLOOR)
        return self._variation(problem, self._basis(basis), -1j * self._retardation(problem, -_STEP))

    def changed(self, medium: Medium, value: float) -> Medium:
        return replace(medium, albedo=value)

    def _scattering(self, media: Extinction, site: Collision) -> mi.Float:
        return dr.rcp(media.albedo(site.region, site.point))


@dataclass(frozen=True, eq=False, kw_only=True)
class Coefficient(Bulk):
    """sigma_s at a fixed sigma_a, or the converse: throughout a medium, or in some of its voxels."""

    is_scattering: bool
    tissues: Voxels | None = None  # numbers, among which it belongs to ...
    tissue: int = 0  # ... this one
    family = ("bulk", "sigma_s and sigma_a")

    @property
    def can_be_mapped(self) -> bool:
        return self.tissues is None

    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        medium = self._medium(problem)
        if self.is_scattering:
            for values in (self.value,) if np.isfinite(self.value) else map(values_of, (medium.sigma_t, medium.albedo)):
                self._refuse_unsampled(values == 0, "sigma_s is 0", _FLOOR)
        if self.tissues is not None:
            basis = ScaledGrid(replace(self.tissues, values=self._own_voxels()), medium.bounds)
        step = _STEP * medium.typical_sigma_t * (-1 if self.is_scattering else 1)
        extinction = 1 - 1j * self._retardation(problem, step)
        return self._variation(problem, basis or _throughout(medium), extinction, self.is_scattering)

    def changed(self, medium: Medium, value: float) -> Medium:
        step = (value - float(self.value)) * (1 if self.tissues is None else self._own_voxels())
        before = values_of(medium.sigma_t)
        sigma_t, sigma_s = before + step, before * values_of(medium.albedo) + step * self.is_scattering
        albedo = np.minimum(sigma_s / np.where(sigma_t > 0, sigma_t, 1), 1)
        new = [
            replace(old, values=values.astype(np.float32)) if isinstance(old, Voxels) else values.item()
            for old, values in ((medium.sigma_t, sigma_t), (medium.albedo, albedo))
        ]
        return replace(medium, sigma_t=new[0], albedo=new[1])

    def _own_voxels(self) -> Array:
        assert self.tissues is not None
        return (self.tissues.values == self.tissue).astype(np.float32)

    def _scattering(self, media: Extinction, site: Collision) -> mi.Float:
        return dr.rcp(media.sigma_t(site.region, site.point) * media.albedo(site.region, site.point))


def _throughout(medium: Medium) -> Basis:
    ones = Voxels(np.ones((1, 1, 1), np.float32), np.eye(4)[:3], trilinear=False)
    return Even() if medium.bounds is None else ScaledGrid(ones, medium.bounds)
