"""The volume and the flow of round vessels in each voxel of a grid, by quadrature.

A segment is a capsule: a cylinder with a half sphere at each end. It is cut into slices, and each slice into chords, by
Gaussian quadrature between the capsule's outline and the voxels' faces. So the nodes resolve the capsule or the voxel,
whichever is smaller. Where n capsules overlap, each has 1 / n of the volume, but their flows add up.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from mi_speckle.arrays import Array

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_ACROSS = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2  # cuts through a slice: closer at its rim
_FROM_AN_END = np.array([0, 0.5, 1, 1.5, 2.2])  # cuts along a capsule, in radii: closer where it meets the next one
_STRETCH = 4  # in radii or voxels: the length of the parts of a capsule for which overlaps are searched
_STRETCHES_AT_ONCE, _NODES_AT_ONCE = 512, 2**16


@dataclass(frozen=True)
class Segments:
    """n straight pieces of vessel. Lengths are in scene units, and the last axis of each array has size n."""

    start: Array  # 3 x n, from the grid's lowest corner
    axis: Array  # 3 x n, of length 1
    length: Array
    radius: Array
    speed: Array  # the speed of the blood on the axis
    is_joined: Array  # 2 x n: whether another segment meets its start, and its end

    def __getitem__(self, numbers: Array) -> Segments:
        return Segments(*(part.take(numbers, axis=-1) for part in vars(self).values()))

    def extent(self, fixed: Array) -> tuple[Array, Array]:
        """Each capsule's range in coordinate k, where the k coordinates before it have the values ``fixed``.

        The range is empty where the capsule does not reach those values.
        """
        known = len(fixed)
        offset, across, along = fixed - self.start[:known], self.axis[:known], self.axis[known]
        # A capsule is the union of balls along its axis. Find the two that reach farthest.
        slope = np.maximum(_dot(across, across), 1e-24)
        nearest = _dot(offset, across) / slope

        def half_chord(place: Array) -> Array:
            gap = offset - place * across
            return np.sqrt(np.maximum(self.radius**2 - _dot(gap, gap), 0))

        shift = along * half_chord(nearest) / np.sqrt(slope * (slope + along**2))
        first, last = (np.minimum(np.maximum(nearest + change, 0), self.length) for change in (-shift, shift))
        low, high = first * along - (below := half_chord(first)), last * along + (above := half_chord(last))
        return self.start[known] + low, self.start[known] + np.where(below + above > 0, high, low)

    def speed_at(self, points: Array) -> Array:
        """Each segment's contribution to the speed at one of 3 x n points.

        A segment's flow is its axis convolved with sqrt(1 - (distance / radius)^2). That gives the parabolic profile
        along a straight vessel. At a joint one segment fades into the next, which conserves the flux through a bend or
        a branching.
        """
        offset = points - self.start
        along = _dot(offset, self.axis)
        gap = offset - along * self.axis
        depth_squared = np.maximum(self.radius**2 - _dot(gap, gap), 1e-300)
        within = np.stack([along, self.length - along])  # from each end
        sine = np.where(self.is_joined, np.clip(within / np.sqrt(depth_squared), -1, 1), 1)
        part = (sine * np.sqrt(1 - sine**2) + np.arcsin(sine)).sum(axis=0) / np.pi
        beyond = np.where(self.is_joined, 0, np.minimum(within, 0)).sum(axis=0)
        return self.speed * np.maximum(depth_squared - beyond**2, 0) / self.radius**2 * part


class VesselVoxels:
    """The blood in a grid of ``counts`` voxels of the size ``step``.

    Attributes:
        share: x by y by z: the fraction of each voxel's volume that is blood.
        velocity: x by y by z by 3: the mean velocity of the blood in each voxel.
        rms_speed_kept: The root-mean-square speed of the blood in the grid, divided by its true value.
    """

    def __init__(self, segments: Segments, counts: Array, step: Array):
        self._volume, self._flow = np.zeros(counts.prod()), np.zeros((3, counts.prod()))
        self._is_full = np.zeros(counts.prod(), bool)
        self._squared_speed = 0.0  # the integral of speed^2 over the blood
        strides = np.array([counts[1] * counts[2], counts[2], 1])
        stretches = _Stretches(segments, counts * step, step.min())
        for first in range(3):
            # Slices lie at right angles to the grid axis that is most nearly parallel to the segment.
            self._order = order = np.roll(np.arange(3), -first)
            self._step, self._size, self._strides = step[order], (counts * step)[order], strides[order]
            self._segments = Segments(segments.start[order], segments.axis[order], *list(vars(segments).values())[2:])
            numbers = np.flatnonzero(stretches.main_axis == first)
            for start in range(0, len(numbers), _STRETCHES_AT_ONCE):
                self._add_stretches(stretches, numbers[start : start + _STRETCHES_AT_ONCE])
        share = np.where(self._is_full, 1, np.minimum(self._volume / step.prod(), 1))
        velocity = self._flow / np.maximum(share * step.prod(), 1e-300)
        self.share, self.velocity = share.reshape(counts), np.moveaxis(velocity.reshape(3, *counts), 0, -1)
        # One velocity for each voxel omits the variation of the velocity within the voxel.
        kept = float(np.einsum("ij,ij->", velocity, self._flow))
        self.rms_speed_kept = np.sqrt(kept / self._squared_speed) if self._squared_speed else 1.0

    def _add_stretches(self, stretches: _Stretches, numbers: Array) -> None:
        """Cuts the stretches with the given numbers into slices, and adds the slices to the grid."""
        own = self._segments[stretches.segment[numbers]]
        low, high = own.extent(np.zeros((0, len(numbers))))
        from_ends = np.minimum(np.outer(own.radius, _FROM_AN_END), (high - low)[:, None] / 2)
        cuts = np.hstack([low[:, None] + from_ends, high[:, None] - from_ends[:, ::-1]])
        stretch, low, high = _pieces(np.clip(cuts, stretches.low[numbers, None], stretches.high[numbers, None]))
        # Cut at the voxels' faces, and where the slices of a thin capsule begin and cease to straddle one.
        for axis, side in ((0, 0), (1, -1), (1, 1), (2, -1), (2, 1)):
            slope = own.axis[axis] / own.axis[0] * ((axis == 0) | (own.radius < self._step[axis] / 2))
            aside = side * 0.7 * own.radius * np.hypot(1, slope)
            line = (own.start[axis] + aside - slope * own.start[0])[stretch], slope[stretch]
            whole, low, high = _cut_where_line_crosses(low, high, *line, self._step[axis])
            is_kept = high - low > 1e-9 * own.radius[stretch[whole]]  # two cuts may coincide
            stretch, low, high = stretch[whole][is_kept], low[is_kept], high[is_kept]
        piece, places, thickness = _nodes(low, high)
        stretch, segment = stretch[piece], stretches.segment[numbers[stretch[piece]]]

        near_stretch, near_segment = stretches.overlapping(numbers)
        voxels = 2 * own.radius / self._step[1:, None] + [[5], [1]]
        cost = (4 * voxels[0] * (voxels[1] + np.bincount(near_stretch, minlength=len(numbers)) / 2))[stretch]
        for rows in np.split(np.arange(len(cost)), np.flatnonzero(np.diff(cost.cumsum() // _NODES_AT_ONCE)) + 1):
            slice_, pair = _matches(stretch[rows], near_stretch)
            self._add_slices(segment[rows], places[rows], thickness[rows], slice_, near_segment[pair])

    def _add_slices(self, segment: Array, places: Array, thickness: Array, slice_: Array, other: Array) -> None:
        """Adds the volume and flow of slices. Slice slice_[i] may overlap the segment other[i]."""
        own = self._segments[segment]
        low, high = own.extent(places[None])
        other_low, other_high = self._segments[other].extent(places[None, slice_])
        meets = np.minimum(other_high, high[slice_]) > np.maximum(other_low, low[slice_])
        in_slice, low, high = _pieces(low[:, None] + np.outer(high - low, _ACROSS))
        whole, low, high = self._cut_at_faces(low, high, 1)
        piece, heights, width = _nodes(low, high)
        in_slice = in_slice[whole[piece]]

        own, fixed, area = own[in_slice], np.stack([places[in_slice], heights]), thickness[in_slice] * width
        start, stop = own.extent(fixed)
        chord, pair = _matches(in_slice, slice_[meets])
        span = np.maximum(stop - start, 1e-300)

        def on_common_axis(chord: Array, place: Array) -> Array:
            """A coordinate in which chord k runs from k to k + 1."""
            return chord + np.clip(place - start[chord], 0, span[chord]) / span[chord]

        ends = [on_common_axis(chord, end) for end in self._segments[other[meets][pair]].extent(fixed[:, chord])]
        events = np.concatenate([[0], *ends, [len(span)]])
        order = events.argsort(kind="stable")
        capsules = np.repeat([1, 1, -1, 0], [1, len(chord), len(chord), 1])[order].cumsum()
        owned = events[order], np.append(0, np.cumsum(np.diff(events[order]) / capsules[:-1]))

        chord, low, high = self._cut_at_faces(start, stop, 2)
        own, fixed, area = own[chord], fixed[:, chord], area[chord]
        middle = np.vstack([fixed, (low + high) / 2])
        cell = np.minimum(middle // self._step[:, None], np.rint(self._size / self._step)[:, None] - 1)
        voxel = self._strides @ cell.astype(int)
        length = (
            np.interp(on_common_axis(chord, high), *owned) - np.interp(on_common_axis(chord, low), *owned)
        ) * span[chord]
        np.add.at(self._volume, voxel, area * length)
        centre = (cell + 0.5) * self._step[:, None]
        self._is_full[voxel[_distance(centre, own) + np.linalg.norm(self._step) / 2 <= own.radius]] = True
        speeds = [own.speed_at(np.vstack([fixed, low + node * (high - low)])) for node in _GAUSS]
        flow = (speeds[0] + speeds[1]) * area * (high - low) / 2
        self._squared_speed += 2 / 3 * float((own.speed * flow).sum())  # as over a whole parabola
        for axis, direction in zip(self._order, own.axis, strict=True):
            np.add.at(self._flow[axis], voxel, flow * direction)

    def _cut_at_faces(self, low: Array, high: Array, axis: int) -> tuple[Array, Array, Array]:
        low, high = (np.clip(end, 0, self._size[axis]) for end in (low, high))
        return _cut_where_line_crosses(low, high, np.zeros(len(low)), np.ones(len(low)), self._step[axis])


class _Stretches:
    """Capsules in short parts, each from ``low`` to ``high`` along the grid's axis ``main_axis``."""

    def __init__(self, segments: Segments, size: Array, voxel: float):
        main, every = np.abs(segments.axis).argmax(axis=0), np.arange(len(segments.length))
        start, slope = segments.start[main, every], segments.axis[main, every]
        ends = np.sort([start, start + slope * segments.length], axis=0) + np.outer([-1, 1], segments.radius)
        low, high = np.clip(ends, 0, size[main])
        counts = np.ceil((high - low) / (_STRETCH * np.maximum(segments.radius, voxel))).astype(int)
        self.segment, number = _expanded(counts)
        low, high, counts, start, slope, self.main_axis = (
            part[self.segment] for part in (low, high, counts, start, slope, main)
        )
        self.low, self.high = (low + (high - low) * (number + end) / counts for end in (0, 1))
        # A ball around the part of the axis that can reach into the stretch.
        self._segments, own = segments, segments[self.segment]
        reached = (self.low - own.radius, self.high + own.radius)
        first, last = (np.clip((end - start) / slope, 0, own.length) for end in reached)
        self._centre, self._reach = own.start + own.axis * (first + last) / 2, np.abs(last - first) / 2 + own.radius
        # Balls of like size share a tree, so that a few large ones do not widen every search.
        sizes = np.floor(np.log2(self._reach))
        self._trees = [
            (rows, KDTree(self._centre.T[rows]), self._reach[rows].max())
            for rows in (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        ]

    def overlapping(self, numbers: Array) -> tuple[Array, Array]:
        """Pairs of an index into ``numbers``, in rising order, and another segment that may overlap that stretch."""
        total, pairs = len(self._segments.length), []
        for rows, tree, reach in self._trees:
            found = tree.query_ball_point(self._centre.T[numbers], self._reach[numbers] + reach, return_sorted=False)
            place = np.repeat(np.arange(len(numbers)), list(map(len, found)))
            pairs.append(place * total + self.segment[rows[np.fromiter(chain.from_iterable(found), int)]])
        place, segment = np.divmod(np.unique(np.concatenate(pairs)), total)
        stretch = numbers[place]
        own, other = self._segments[self.segment[stretch]], self._segments[segment]
        is_near = _distance(self._centre[:, stretch], other) < self._reach[stretch] + other.radius
        normal = np.cross(own.axis, other.axis, axis=0)
        apart = np.abs(_dot(other.start - own.start, normal))
        is_near &= apart <= (own.radius + other.radius) * np.linalg.norm(normal, axis=0) + 1e-12 * own.length
        is_near &= segment != self.segment[stretch]
        return place[is_near], segment[is_near]


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->j", first, second)


def _distance(points: Array, segments: Segments) -> Array:
    """The distance of each of 3 x n points from the axis of its segment."""
    offset = points - segments.start
    gap = offset - np.clip(_dot(offset, segments.axis), 0, segments.length) * segments.axis
    return np.sqrt(_dot(gap, gap))


def _expanded(counts: Array) -> tuple[Array, Array]:
    """Each index i repeated counts[i] times, and the numbers 0, 1, ... among the copies of each index."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (counts.cumsum() - counts)[index]


def _matches(keys: Array, sorted_keys: Array) -> tuple[Array, Array]:
    """All pairs of indices (i, j) for which keys[i] equals sorted_keys[j]."""
    first = np.searchsorted(sorted_keys, keys)
    index, number = _expanded(np.searchsorted(sorted_keys, keys, "right") - first)
    return index, first[index] + number


def _pieces(cuts: Array) -> tuple[Array, Array, Array]:
    """The non-empty intervals between the cuts in each row: their rows, lower ends and upper ends."""
    row, column = np.nonzero(np.diff(cuts) > 0)
    return row, cuts[row, column], cuts[row, column + 1]


def _cut_where_line_crosses(
    low: Array, high: Array, offset: Array, slope: Array, step: float
) -> tuple[Array, Array, Array]:
    """Cuts intervals of x wherever offset + slope x is a multiple of ``step``.

    Returns the number of each piece's interval, and the piece's two ends.
    """
    sign = np.where(slope < 0, -1, 1) / step
    offset, slope = offset * sign, np.maximum(slope * sign, 1e-100)
    first, last = np.floor(offset + slope * low), np.ceil(offset + slope * high)
    counts = np.where(high > low, np.maximum(last - first, 1), 0).astype(int)
    whole, number = _expanded(counts)
    low, high = low[whole], high[whole]
    stops = np.where(number == counts[whole] - 1, high, ((first - offset)[whole] + number + 1) / slope[whole])
    stops = np.clip(stops, low, high)
    return whole, np.where(number == 0, low, np.roll(stops, 1)), stops


def _nodes(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The two Gauss-Legendre nodes in each interval: the numbers of their intervals, their places and weights."""
    places = low[:, None] + np.outer(high - low, _GAUSS)
    return np.arange(len(low)).repeat(2), places.ravel(), ((high - low) / 2).repeat(2)
