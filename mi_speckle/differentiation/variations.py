"""What a small change of one parameter does to a path, in kernels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.media.grids import Voxels
from mi_speckle.media.voxels import EntryVisitor, VoxelCells, VoxelField
from mi_speckle.paths.replay import Collision, Deflection, Segment

# The channels, which are what a variation changes: the logarithm of a path's power, the path's sum of turn^2 x
# diffusion, or its sum of turn . velocity.
SCORE, SPREAD, DRIFT = "score", "spread", "drift"


def gain_of(channel: str, lag: float | Array, wavelength: float) -> Array:
    """The change in the logarithm of a term's amplitude, a lag later, for a change of 1 in a channel."""
    k, lag = 2 * np.pi / wavelength, np.asarray(lag, float)
    return {SCORE: 0.5 + 0 * lag, SPREAD: -(k**2) * np.abs(lag), DRIFT: 1j * k * lag}[channel]


@dataclass(frozen=True, eq=False)
class Variation:
    """The effect of one parameter on a path.

    Each function passes to its ``EntryVisitor`` the parameter's entries that matter, with their weights.
    """

    size: int
    channel: str = SCORE
    at_collision: Callable[[EntryVisitor, Collision], mi.Float] | None = None
    at_turn: Callable[[EntryVisitor, Deflection], mi.Float] | None = None
    along: Callable[[EntryVisitor, Segment], mi.Float] | None = None
    extinction: complex = 0  # the change of the complex optical depth, for each unit of ``along``
    moves_images: bool = False  # whether photons, too, shift the ends of their legs by it


class Basis(Protocol):
    """How a parameter's entries are spread in space."""

    size: int

    def at(self, on_entry: EntryVisitor, point: mi.Vector3d, weight: mi.Float) -> mi.Float: ...

    def along(self, on_entry: EntryVisitor, segment: Segment) -> mi.Float: ...


class Even:
    size = 1

    def at(self, on_entry: EntryVisitor, point: mi.Vector3d, weight: mi.Float) -> mi.Float:
        return on_entry(mi.UInt32(0), weight)

    def along(self, on_entry: EntryVisitor, segment: Segment) -> mi.Float:
        return on_entry(mi.UInt32(0), mi.Float(segment.length))


class ScaledGrid:
    """A basis with one entry, which scales a whole grid."""

    size = 1

    def __init__(self, voxels: Voxels, bounds: Array | None = None):
        self._field, self._bounds = VoxelField(voxels), bounds

    def at(self, on_entry: EntryVisitor, point: mi.Vector3d, weight: mi.Float) -> mi.Float:
        return on_entry(mi.UInt32(0), weight * self._field.at(point))

    def along(self, on_entry: EntryVisitor, segment: Segment) -> mi.Float:
        assert self._bounds is not None
        line = segment.origin, segment.direction, segment.length
        return on_entry(mi.UInt32(0), self._field.march(*line, self._bounds, mi.Float(dr.inf), segment.length > 0)[0])


class Voxelwise:
    """A basis with one entry for each voxel. If ``bounds`` are given, no entry has an effect outside them."""

    def __init__(self, voxels: Voxels, bounds: Array | None = None):
        self._cells, self._bounds, self.size = VoxelCells(voxels), bounds, voxels.values.size

    def at(self, on_entry: EntryVisitor, point: mi.Vector3d, weight: mi.Float) -> mi.Float:
        if self._bounds is not None:
            low, high = (mi.Vector3d(corner) for corner in self._bounds.tolist())
            weight = dr.select(dr.all((point >= low) & (point <= high)), weight, 0)
        return self._cells.visit_at(lambda voxel, share: on_entry(voxel, share * weight), point)

    def along(self, on_entry: EntryVisitor, segment: Segment) -> mi.Float:
        assert self._bounds is not None
        return self._cells.visit_along(on_entry, segment.origin, segment.direction, segment.length, self._bounds)
