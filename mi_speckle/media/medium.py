"""Mitsuba's media as bulk parameters and particle types."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.introspection import members, scalar
from mi_speckle.media.amplitudes import ANGLES, Amplitude, interval_masses
from mi_speckle.media.grids import Coefficient, Voxels, bounds_of, read_volume, scaled, values_of
from mi_speckle.media.motion import Motion
from mi_speckle.media.phase_functions import StockPhase, tabulate_phase

_STOCK_PHASES = {
    "IsotropicPhaseFunction": "isotropic",
    "HGPhaseFunction": "hg",
    "RayleighPhaseFunction": "rayleigh",
    "TabulatedPhaseFunction": "tabphase",
}


@dataclass(frozen=True, eq=False)
class ParticleType:
    """One type of particle in a medium.

    Attributes:
        stock: The dict of one of Mitsuba's phase functions, whose square root is the amplitude. It is empty if
            ``amplitude`` is given.
        amplitude: A tabulated amplitude.
        share: The fraction of the scattering that is due to this type, before ``share_grids``.
        share_grids: Factors on ``share`` that vary in space.
        motion: How the particles move.
    """

    stock: dict[str, Any]
    amplitude: Amplitude | None = None
    share: float = 1.0
    share_grids: tuple[Voxels, ...] = ()
    motion: Motion = field(default_factory=Motion)

    @property
    def mean_share(self) -> float:
        return self.share * float(np.prod([grid.values.mean() for grid in self.share_grids]))

    def mean_cosine(self, dimension: int) -> float:
        """The anisotropy g: the mean cosine of the scattering angle."""
        return np.dot(self._angle_probabilities(dimension), np.cos(ANGLES[1:]))

    def mean_pdf(self, dimension: int) -> float:
        """The integral of the squared phase function over all directions. A narrow lobe makes it large."""
        probabilities = self._angle_probabilities(dimension)
        return np.dot(probabilities, probabilities / interval_masses(np.ones(len(ANGLES)), dimension))

    def _angle_probabilities(self, dimension: int) -> Array:
        """The probability of scattering into each interval between neighbouring ``ANGLES``."""
        if self.amplitude is not None:
            values = self.amplitude.values
        elif self.stock["type"] in ("hg", "isotropic"):
            g = self.stock.get("g", 0)
            values = (1 + g * g - 2 * g * np.cos(ANGLES)) ** (-dimension / 4)
        else:
            values = StockPhase(self.stock).tabulated()
        masses = interval_masses(values, dimension)
        return masses / masses.sum()


@dataclass(frozen=True, eq=False)
class Medium:
    """The bulk parameters and the particles of one medium.

    Attributes:
        name: Its name in messages.
        sigma_t: The extinction coefficient per scene unit, as a number or a grid.
        albedo: sigma_s / sigma_t, as a number or a grid.
        types: Its particle types.
        bounds: The 2 x 3 corners of the box outside which a heterogeneous medium is empty; None for a homogeneous one.
        is_uniform: Whether sigma_t has one value throughout the medium's bodies.
        type_numbers: If each voxel holds a single particle type, a grid of indices into ``types``.
        address: The address of Mitsuba's medium, by which its parameters are found.
    """

    name: str
    sigma_t: Coefficient
    albedo: Coefficient
    types: list[ParticleType]
    bounds: Array | None = None
    is_uniform: bool = True
    type_numbers: Voxels | None = None
    address: int = 0

    @cached_property
    def typical_sigma_t(self) -> float:
        """sum(sigma_t^2) / sum(sigma_t) over the voxels, which is the mean sigma_t at a particle."""
        values = values_of(self.sigma_t)
        return float(np.square(values, dtype=float).sum() / values.sum(dtype=float)) if values.any() else 0.0

    @cached_property
    def typical_albedo(self) -> float:
        return float(values_of(self.albedo).mean())

    @cached_property
    def occupied_box(self) -> Array | None:
        """The 2 x 3 corners of a box around a grid's particles; None unless empty voxels surround them."""
        if not isinstance(self.sigma_t, Voxels):
            return None
        values = self.sigma_t.values
        filled = [np.flatnonzero(values.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        for rows, size in zip(filled, values.shape, strict=True):
            if not len(rows) or rows[0] == 0 or rows[-1] == size - 1:
                return None
        corners = self.sigma_t.to_world(np.array(list(product(*((rows[0] - 1, rows[-1] + 1) for rows in filled)))))
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def mean_cosine(self, dimension: int) -> float:
        """The anisotropy g, averaged over the particle types."""
        return sum(kind.mean_share * kind.mean_cosine(dimension) for kind in self.types)

    def mean_pdf(self, dimension: int) -> float:
        """The integral of the squared phase function, averaged over the particle types."""
        return sum(kind.mean_share * kind.mean_pdf(dimension) for kind in self.types)

    def delay_of(self, kind: ParticleType) -> float:
        """Re dk / Im dk if all particles were of one type. Absorption by the host adds no delay."""
        amplitude = kind.amplitude
        if amplitude is None:
            return 0.0
        return amplitude.delay * (min(1, self.typical_albedo / amplitude.albedo) if amplitude.albedo else 1)

    @cached_property
    def delay(self) -> float:
        """Re dk / Im dk, where dk is the change of the wavenumber that the particles cause."""
        return sum(kind.mean_share * self.delay_of(kind) for kind in self.types)


def read_medium(medium: mi.Medium, owner: str, bounds: Array, dimension: int) -> Medium:
    """One of Mitsuba's media, checked. ``bounds`` (2 x 3) are the corners of a box around the shapes that it fills."""
    name = f"the medium of {owner}"
    if medium.class_name() not in ("HomogeneousMedium", "HeterogeneousMedium"):
        raise SpeckleError(f"{name} is a {medium.class_name()}. Use homogeneous or heterogeneous.")
    parameters = members(medium)
    support = None if medium.is_homogeneous() else bounds_of(parameters["sigma_t"])
    used = bounds if support is None else np.clip(bounds, *support)
    scale = scalar(parameters["scale"])
    if not 0 <= scale < np.inf:
        raise SpeckleError(f"{name}: scale is {scale:g}. Give a finite scale, 0 or more.")
    sigma_t = scaled(read_volume(parameters["sigma_t"], f"{name}: sigma_t", used), scale)
    if support is None and isinstance(sigma_t, Voxels):
        raise SpeckleError(f'{name} is homogeneous, but its sigma_t is a grid. Use type="heterogeneous".')
    covers = np.allclose(used, bounds, rtol=0, atol=1e-5 * np.abs(bounds).max())
    if support is not None:
        if not np.ptp(used, axis=0).all() or not (covers or isinstance(sigma_t, Voxels)):
            warn(
                f"{name} fills only the box {support.tolist()} of its sigma_t. "
                "Give that volume a to_world that covers the shape."
            )
        if not isinstance(sigma_t, Voxels):
            sigma_t = Voxels(np.full((1, 1, 1), sigma_t, np.float32), np.eye(4)[:3], trilinear=False)
    albedo = _fraction(parameters["albedo"], f"{name}: albedo", used)
    result = Medium(
        name,
        sigma_t,
        albedo,
        _read_types(medium.phase_function(), name, used, dimension),
        support,
        covers and not np.ptp(values_of(sigma_t)),
        address=medium.ptr,
    )
    if result.delay and any(kind.share_grids for kind in result.types):
        raise SpeckleError(
            f"{name} blends particles that delay the wave with a weight that varies in space. "
            "Give a constant weight, or put the particles in separate bodies."
        )
    return result


def _fraction(volume: mi.Volume, owner: str, bounds: Array) -> Coefficient:
    """Reads a volume whose values must lie between 0 and 1."""
    value = read_volume(volume, owner, bounds)
    if values_of(value).max() > 1 + 1e-6:
        raise SpeckleError(f"{owner} is {values_of(value).max():g}. Give 1 or less.")
    return value if isinstance(value, Voxels) else min(value, 1.0)


def _read_types(phase: mi.PhaseFunction, owner: str, bounds: Array, dimension: int) -> list[ParticleType]:
    """The particle types of a phase function, which may nest ``moving`` and ``blendphase`` plugins."""
    if hasattr(phase, "motion"):
        motion = phase.motion.with_grids(phase.volumes, owner, bounds)
        if dimension == 2 and (motion.velocity[1] or any(grid.values.any() for grid in motion.velocity_grids[1:2])):
            raise SpeckleError(f"{owner}: dimension is 2, but its velocity leaves the plane y = 0. Set its y to 0.")
        kinds = _read_types(phase.nested, owner, bounds, dimension)
        return [replace(kind, motion=kind.motion + motion) for kind in kinds]
    if hasattr(phase, "model"):
        return [ParticleType({}, amplitude, share=amplitude.share) for amplitude in phase.model.amplitudes(dimension)]
    parameters = members(phase)
    if phase.class_name() == "BlendPhaseFunction":
        weight = _fraction(parameters["weight"], f"{owner}: the weight of blendphase", bounds)
        rest = replace(weight, values=1 - weight.values) if isinstance(weight, Voxels) else 1 - weight
        return [
            replace(kind, share_grids=(*kind.share_grids, part))
            if isinstance(part, Voxels)
            else replace(kind, share=kind.share * part)
            for part, key in ((rest, "phase_0"), (weight, "phase_1"))
            for kind in _read_types(parameters[key], owner, bounds, dimension)
        ]
    if phase.class_name() == "SGGXPhaseFunction":
        raise SpeckleError(
            f"{owner}: the flakes of SGGX scatter by their orientation, but particles must scatter alike from every "
            "side. Use hg, tabphase or mie."
        )
    if phase.class_name() not in _STOCK_PHASES:
        return [ParticleType({}, tabulate_phase(phase, owner, bounds))]
    stock: dict[str, Any] = {"type": _STOCK_PHASES[phase.class_name()]}
    if "g" in parameters:
        stock["g"] = scalar(parameters["g"])
        if not abs(stock["g"]) < 1:
            raise SpeckleError(f"{owner}: g is {stock['g']}. Give a number between -1 and 1.")
    if "values" in parameters:
        stock["values"] = " ".join(map(repr, np.array(parameters["values"]).tolist()))
    return [ParticleType(stock)]
