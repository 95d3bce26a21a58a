"""The source ``gaussianbeam``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mitsuba as mi
import numpy as np
from scipy import sparse

from mi_speckle.arrays import Array, plane_basis
from mi_speckle.endpoints.beam.axes import WIDEST_APERTURE, WIDEST_DIVERGENCE, joined_axes
from mi_speckle.endpoints.beam.beamlets import Beamlets
from mi_speckle.endpoints.beam.gaussian import GaussianBeams
from mi_speckle.endpoints.beam.mixtures import Mixtures
from mi_speckle.endpoints.groups import beams_apart
from mi_speckle.endpoints.layouts import read_rotation
from mi_speckle.endpoints.plain_sources import read_planewave
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.inputs.properties import Reader
from mi_speckle.legs.apparent_depth import apparent_shifts
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source

_DIVERGENCE, _STEP = 0.045, 0.06  # radians, of a tight focus's beamlets. Their sum then has a ripple of 0.4%.
_EXTENT, _STEEPEST = 2.6, 0.95  # divergences, and the sine, beyond which there are none


@dataclass(frozen=True, kw_only=True)
class StatedBeams(GaussianBeams):
    """As the scene gives them. Whether they are tight depends on the wavelength."""

    def in_scene(self, boundary: Boundary, settings: Settings) -> Source:  # type: ignore[override]
        divergences = self.divergences(max(settings.all_wavelengths))
        if divergences.max() <= WIDEST_DIVERGENCE * (1 + 1e-6):
            return super().in_scene(boundary, settings)
        row, divergences = np.argmax(divergences), self.divergences(settings.wavelength)
        if divergences[row] > WIDEST_APERTURE * 1.001:
            least = self.waist[row] * divergences[row] / WIDEST_APERTURE
            raise SpeckleError(
                f"gaussianbeam: a waist of {self.waist[row]:g} is a numerical aperture of {divergences[row]:.3g}, and "
                f"{WIDEST_APERTURE} is the limit. Give {least:.4g} or more."
            )
        if not self.waist.all():
            return beams_apart(self).in_scene(boundary, settings)
        parts = [_beamlets(*beam, settings.dimension) for beam in zip(self.vectors, divergences, strict=True)]
        directions, own, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
        owner = np.repeat(np.arange(len(self)), [len(part[0]) for part in parts])
        beamlets = Beamlets.of(
            directions, points=False, waist=settings.wavelength / (np.pi * own), focus=self.focus[owner]
        )
        mixing = sparse.csr_array((weights.astype(complex), (owner, np.arange(len(owner)))))
        return Mixtures(**vars(self), beamlets=beamlets, mixing=mixing).in_scene(boundary, settings)


@dataclass(frozen=True, kw_only=True)
class BeamsInSample(StatedBeams):
    in_sample: Array  # for each, whether its focus is the true one, after refraction

    def take(self, rows: Array | slice) -> BeamsInSample:
        return replace(super().take(rows), in_sample=self.in_sample[rows])

    def joined(self, parts: Sequence[Source]) -> BeamsInSample:
        flags = [getattr(part, "in_sample", np.zeros(len(part), bool)) for part in parts]
        return BeamsInSample(**vars(joined_axes(parts)), in_sample=np.concatenate(flags))

    def in_scene(self, boundary: Boundary, settings: Settings) -> Source:  # type: ignore[override]
        own: dict[str, Any] = vars(self) | {"focus": self.focus.copy()}
        rows = own.pop("in_sample")
        own["focus"][rows] += apparent_shifts(boundary, self.focus[rows], self.vectors[rows], "gaussianbeam")
        return StatedBeams(**own).in_scene(boundary, settings)


def read_gaussianbeam(props: mi.Properties) -> StatedBeams:
    reader, axes = Reader(props), read_planewave(props)
    waist, shift = reader.number("waist", above=0), reader.to_world()[:3, 3]
    foci = (reader.triples("focus") if "focus" in reader else np.zeros((1, 3))) @ read_rotation(reader).T + shift
    if len(foci) > 1 and len(axes) not in (1, len(foci)):
        raise reader.error(
            f"it has {len(foci)} foci and {len(axes)} directions. Give one of either, or as many of each."
        )
    beams = axes if len(axes) >= len(foci) else axes.take(np.zeros(len(foci), int))
    own: dict[str, Any] = vars(beams) | {
        "waist": np.full(len(beams), waist),
        "focus": foci + np.zeros_like(beams.vectors),
    }
    in_sample = reader.flag("in_sample", False)
    return BeamsInSample(**own, in_sample=np.ones(len(beams), bool)) if in_sample else StatedBeams(**own)


def _beamlets(axis: Array, divergence: float, dimension: int) -> tuple[Array, Array, Array]:
    """Their directions, which are even in angle, their divergences and their weights."""
    if divergence < 2 * _DIVERGENCE:
        return axis[None], np.array([divergence]), np.ones(1)
    sides, widest = dimension - 1, np.arcsin(min(_EXTENT * divergence, _STEEPEST))
    line = np.arange(-(widest // _STEP), widest // _STEP + 1) * _STEP
    tilts = np.stack(np.meshgrid(line, line if sides == 2 else [0.0]), axis=-1).reshape(-1, 2)
    tilts = tilts[np.linalg.norm(tilts, axis=1) <= widest]
    angles = np.linalg.norm(tilts, axis=1)
    shrinking, narrowed = np.sinc(angles / np.pi), divergence**2 - _DIVERGENCE**2  # the beamlets widen it again
    density = np.exp(-(np.sin(angles) ** 2) / narrowed) / (np.pi * narrowed) ** (sides / 2)
    directions = (tilts * shrinking[:, None]) @ plane_basis(axis, dimension) + np.cos(angles)[:, None] * axis
    return (
        directions,
        np.full(len(angles), _DIVERGENCE),
        density * np.cos(angles) * shrinking ** (sides - 1) * _STEP**sides,
    )
