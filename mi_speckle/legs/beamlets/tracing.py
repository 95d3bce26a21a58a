"""Beamlets, their splitting into narrower ones, and the straight segments into which interfaces cut their rays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, mapped, plane_basis, power, unit, upload, upload_vectors
from mi_speckle.legs.specular.tubes import BranchedRays, Tube, branch
from mi_speckle.paths.flight import Flight, flight_of
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings

_DIFFERENCE = 1e-6  # between a ray and its neighbours: radians, or a share of the bodies' radius
_MOST_EVENTS = 24
_FACTOR_AN_ORDER = 1.5
_SPACING, _EXTENT = 1.2, 2.5  # of the lattice of a split, in widths. Each leaves an error of 0.2% in the field.


Order = int | tuple[int, int]  # of a split, or of two in turn


@dataclass(frozen=True, eq=False)
class BeamletSums:
    """Sources that are weighted sums of n beamlets. In free space, a beamlet's field at its focus is exp(-r^2 / w^2).

    Attributes:
        direction: n x 3 directions of travel.
        focus: n x 3, in scene units.
        waist: n radii w, in scene units.
        weights: Sources x n, at the problem's wavelength.
        tilt: After a split by direction: n values of (tilt / the width of the lattice)^2. That width is proportional to
            the wavelength, so the weights change with the wavelength.
    """

    direction: Array
    focus: Array
    waist: Array
    weights: csr_array
    tilt: Array | None = None

    def split(self, order: Order, settings: Settings) -> BeamletSums:
        """The same sources, with each beamlet written as a sum of others.

        The orders 1 and -1 change nothing. Above them the new beamlets diverge less, and differ in direction. Below,
        they are thinner and differ in position. Each further order narrows them by a factor of 1.5.
        """
        if isinstance(order, tuple):
            return self.split(order[0], settings).split(order[1], settings)
        if abs(order) == 1:
            return self
        factor, sides = _FACTOR_AN_ORDER ** (abs(order) - 1), settings.dimension - 1
        width, step = np.sqrt(1 - factor**-2), _SPACING / factor
        line = np.arange(-(_EXTENT // step), _EXTENT // step + 1) * step
        lattice = np.stack(np.meshgrid(line, line if sides == 2 else [0.0]), axis=-1).reshape(-1, 2)
        lattice = lattice[np.linalg.norm(lattice, axis=1) <= _EXTENT]
        squares, offsets = np.square(lattice).sum(axis=1), width * lattice @ plane_basis(self.direction, sides + 1)
        shares = np.exp(-squares) * (step / np.sqrt(np.pi) * (factor if order < 0 else 1)) ** sides
        weights = csr_array(sparse.kron(self.weights, shares[None]))
        direction, focus, waist = (
            np.repeat(part, len(lattice), 0) for part in (self.direction, self.focus, self.waist)
        )
        offsets = offsets.reshape(-1, 3)
        if order < 0:
            return BeamletSums(direction, focus + offsets * waist[:, None], waist / factor, weights)
        tilts = offsets * (settings.wavelength / (np.pi * waist))[:, None]
        direction = tilts + direction * np.sqrt(1 - np.square(tilts).sum(axis=1, keepdims=True))
        return BeamletSums(direction, focus, waist * factor, weights, np.tile(squares, len(self.waist)))

    def retuned(self, rows: Array, wavelengths: Sequence[float], settings: Settings) -> Array | float:
        """Wavelengths x rows: the factor on some beamlets' weights at other wavelengths."""
        ratio = settings.wavelength / np.array(wavelengths)[:, None]
        return (
            1.0 if self.tilt is None else np.exp(self.tilt[rows] * (1 - ratio**2)) * ratio ** (settings.dimension - 1)
        )

    def widening(self, order: int) -> float:
        """The factor by which ``split`` changes each waist."""
        return math.pow(_FACTOR_AN_ORDER, math.copysign(abs(order) - 1, order))

    def count_after(self, order: int, dimension: int) -> float:
        """About how many beamlets ``split`` makes of each."""
        side = 2 * _EXTENT / _SPACING * _FACTOR_AN_ORDER ** (abs(order) - 1)
        return side if dimension == 2 else np.pi / 4 * side**2


@dataclass(frozen=True, eq=False)
class BeamSegments:
    """The m straight parts of the beamlets' central rays, between one interface and the next.

    At the distance t along a segment and the offset r across it, a beamlet of waist w has the field

        gain sqrt(det X(0) / det X(t)) exp(ik (path + n t + n r^T S X(t)^-1 r / 2) - optical depth / 2),

    where X(t) = A + t C + i kappa (B + t D), S = C + i kappa D, and kappa = wavelength / (pi w^2). The square of the
    field is an irradiance, as for every leg.

    Attributes:
        beamlet: Each segment's beamlet.
        parent: The segment before, or -1.
        origin: m x 3.
        ray_offset: m x 3, which keeps a ray off the face at the origin.
        direction: m x 3.
        frame: m x 2 x 3: the axes of r.
        transfer: m x 4 x 2 x 2: the ray transfer matrices A, B, C and D, from the free beamlet's focus to the origin.
        index: The refractive index n.
        path: The optical length from the free beamlet's focus to the origin.
        gain: The complex amplitude at the origin at the problem's wavelength, without attenuation.
        throughput: The share of the power that the interfaces have passed on.
        optical_depth: Complex, up to the origin.
        own_depth: The complex optical depth of the segment itself.
        slant: The cosine between the segment and the normal at its origin.
        group_excess: By how much the path is longer by the group index.
        leaves: Whether the segment goes on to infinity.
    """

    beamlet: Array
    parent: Array
    origin: Array
    ray_offset: Array
    direction: Array
    frame: Array
    transfer: Array
    index: Array
    path: Array
    gain: Array
    throughput: Array
    optical_depth: Array
    own_depth: Array
    slant: Array
    group_excess: Array
    leaves: Array

    def take(self, rows: Array) -> BeamSegments:
        return mapped(lambda part: part[rows], self)

    def matrices(self, kappa: Array) -> tuple[Array, Array]:
        """X(0) and S. ``kappa`` has the segments as its last axis."""
        a, b, c, d = self.transfer.swapaxes(0, 1)
        return a + 1j * kappa[..., None, None] * b, c + 1j * kappa[..., None, None] * d


def trace_beamlets(beams: BeamletSums, problem: Problem, for_mean: bool = False) -> BeamSegments:
    """Follows every refraction, and the reflections that ``leg_threshold`` allows. The mean needs fainter ones too."""
    flight, boundary, settings = problem.built(flight_of), problem.boundary, problem.settings
    sides, (centre, radius) = settings.dimension - 1, boundary.bounding_sphere
    run_up = np.sum((beams.focus - centre) * beams.direction, axis=1) + boundary.clear_radius
    start, across = beams.focus - run_up[:, None] * beams.direction, plane_basis(beams.direction, sides + 1)
    # Two neighbouring rays pass beside the focus, and two pass through it at an angle.
    steps = [_DIFFERENCE * across[:, side] for side in range(2)]
    origins = [start, *(start + radius * step for step in steps), *(start - run_up[:, None] * step for step in steps)]
    directions = [beams.direction] * 3 + [unit(beams.direction + step) for step in steps]
    rays = BranchedRays.starting(
        Tube(*([upload_vectors(v) for v in vs] for vs in (origins, directions))), mi.Vector3f(0)
    )
    rays.path = upload(mi.Float64, -run_up)
    all_kappas, parts, done = settings.wavelength / (np.pi * beams.waist**2), list[BeamSegments](), 0
    gouy, excess, normal = sides / 2 * np.arctan(run_up * all_kappas), 0 * run_up, beams.direction
    for generation in branch(
        flight, rays, len(start), settings.leg_threshold, _MOST_EVENTS, for_mean=for_mean, on_patches=True
    ):
        own, run, before = generation.rays, generation.stretch, generation.parent
        origin, direction = (np.array([generation.download(v) for v in vs]) for vs in vars(own.tube).values())
        frame, kappa = plane_basis(direction[0], sides + 1), all_kappas[generation.root]
        changes = [np.einsum("nix,jnx->nij", frame, part[1:] - part[0]) / _DIFFERENCE for part in (origin, direction)]
        transfer = np.stack([half for part in changes for half in (part[..., :2] / radius, part[..., 2:])], axis=1)
        if sides == 1:
            transfer *= np.diag([1, 0])
            transfer[:, 0, 1, 1] = 1
        index, length = generation.download(flight.caster.index[run.hit.before]), generation.download(run.hit.distance)
        segments = BeamSegments(
            beamlet=generation.root,
            parent=before + done - len(parts[-1].index) if parts else np.full(len(before), -1),
            origin=origin[0],
            ray_offset=generation.download(own.ray_offset),
            direction=direction[0],
            frame=frame,
            transfer=transfer,
            index=index,
            path=generation.download(own.path),
            gain=generation.download(own.fresnel) * np.exp(1j * gouy[before]),
            throughput=generation.download(power(own.fresnel)),
            optical_depth=generation.download(own.optical_depth),
            own_depth=generation.download(run.optical_depth),
            slant=np.abs(np.sum(normal[before] * direction[0], axis=1)),
            group_excess=excess[before],
            leaves=generation.download(~run.hit.found & ~run.masked),
        )
        x, s = (np.nan_to_num(part) + 1e-30 * np.eye(2) for part in segments.matrices(kappa))
        curvature = (s @ np.linalg.inv(x))[:, :sides, :sides]
        # The amplitude follows from the power, which a mesh's shading normals would not quite conserve.
        decay = (curvature + curvature.mT).imag * (index / (2 * kappa))[:, None, None]
        # After many grazing reflections in a mesh, a beamlet may no longer fall off to its sides. It is left out.
        spread = np.maximum(np.linalg.det(decay), 0) * (decay[:, 0, 0] > 0)
        parts.append(replace(segments, gain=np.nan_to_num(segments.gain * spread**0.25)))
        length = np.where(np.isfinite(length), length, 0)
        gouy = gouy[before] - np.angle(1 + length[:, None] * np.linalg.eigvals(curvature)).sum(axis=1) / 2
        ray = own.tube.origins[0], own.tube.directions[0], mi.Float64(dr.inf), own.ray_offset, mi.Bool(True)
        excess = excess[before] + generation.download(flight.group_excess(partial(_depth_along, ray)))
        normal, done = generation.download(run.hit.normal), done + len(generation)
    return mapped(lambda *columns: np.concatenate(columns), *parts)


def _depth_along(ray: tuple, flight: Flight) -> mi.Complex2f:
    return flight.stretch(*ray).optical_depth
