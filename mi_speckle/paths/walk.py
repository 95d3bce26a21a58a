"""Analog volume walks, stored as one table of vertices.

A walk's random numbers depend on the seed and its own index alone. Each walk runs twice, once to count its
vertices and once to store them, so that memory is known beforehand and the table has a fixed order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, choose, count_up, download, empty_like, put, take, upload
from mi_speckle.paths.flight import MOST_CROSSINGS, Photon, free_path
from mi_speckle.paths.replay import Collision, Deflection, Listener, Progress, Replay
from mi_speckle.paths.starts import Start, Starts
from mi_speckle.paths.stepper import History, Stepper
from mi_speckle.problem.problem import Problem

LONGEST_WALK = 2**22
_SORTED_RUN = 512
START_STREAM, WALK_STREAM, MOTION_STREAM, PHOTON_STREAM = 1, 2, 3, 4


@dataclass
class Vertex:
    """A scattering event of a walk, in each lane. A table of vertices has one lane for each row.

    Attributes:
        position: In scene units.
        arrival: The walk's unit direction on arrival. At a walk's first vertex it is minus the first direction, which
            is the arrival of the reversed walk.
        region: The number of the region that contains the vertex.
        kind: The number of the particle's type in ``Scattering.types``.
        uniforms: Three uniform random numbers: for the term's phase, the reversed path's phase, and Russian roulette.
        depth: The number of the vertex within its walk, from 1.
        weight: The factor on the power of the vertex's term.
        history: The sums along the sub-path from the first vertex to this one, if the render needs them.
        blur: Brownian motion multiplies the vertex's amplitude by exp(-blur |w_in - w_out|^2), for unit directions w.
    """

    position: mi.Vector3d
    arrival: mi.Vector3f
    region: mi.UInt32
    kind: mi.UInt32
    uniforms: mi.Vector3f
    depth: mi.UInt32
    weight: mi.Float
    history: History | None = None
    blur: mi.Float | None = None


@dataclass
class Walks:
    """Consecutive walks as one table of vertices. The vertices of each walk are consecutive rows."""

    vertices: Vertex
    indices: Array  # each walk's number in the render
    lengths: Array  # each walk's number of rows
    cut: int  # the number of walks that were ended by force
    rerun: Callable[[Walks, Listener], None] | None = None  # replays the walks, with a mark for each kept vertex

    @property
    def first_rows(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def size(self) -> int:
        return int(self.lengths.sum())

    @property
    def places(self) -> Array:
        """Each row's number within its walk, from 0, as it was before any vertices were pruned."""
        return download(self.vertices.depth, self.size).astype(np.int64) - 1

    @staticmethod
    def join(parts: list[Walks]) -> Walks:
        if len(parts) == 1:
            return parts[0]
        table, start = empty_like(parts[0].vertices, sum(part.size for part in parts)), 0
        for part in parts:
            put(table, part.vertices, count_up(part.size) + dr.opaque(mi.UInt32, start))
            dr.eval(table)
            start += part.size
        indices, lengths = np.concatenate([p.indices for p in parts]), np.concatenate([p.lengths for p in parts])
        return Walks(table, indices, lengths, sum(part.cut for part in parts))


def ranges_within(costs: Array, budget: float) -> Iterator[slice]:
    """Consecutive slices whose costs add up to ``budget`` at most, or that hold a single item.

    The slices are about equal, because a small remainder has the overheads of a full slice.
    """
    totals = np.cumsum(costs)
    start = 0
    while start < len(costs):
        before = totals[start] - costs[start]
        left = totals[-1] - before
        equal, most = np.searchsorted(totals, [before + left / np.ceil(left / budget), before + budget], "right")
        stop = max(start + 1, int(min(equal + 1, most)))
        yield slice(start, stop)
        start = stop


class Walker:
    """Runs a problem's walks, and stores their vertices."""

    def __init__(self, problem: Problem, starts: Starts):
        max_depth, self._keeps_history = problem.settings.max_depth, problem.settings.keeps_history
        self._stepper, self._starts = problem.built(Stepper), starts
        self._may_cut = not 0 < max_depth <= LONGEST_WALK
        self._longest = LONGEST_WALK if self._may_cut else max_depth

    def walks(self, indices: range, seed: int, replayable: bool = False) -> Iterator[Walks]:
        """The walks with the numbers ``indices``, in parts of bounded memory. They are always replayable."""
        lanes = count_up(len(indices))
        starts = self._starts.draw(stream(seed, START_STREAM, indices.start, lanes))[0]
        dr.eval(starts)
        counts, trapped = self._run(starts, stream(seed, WALK_STREAM, indices.start, lanes), None)
        dr.eval(counts, trapped)
        lengths = np.array(counts, np.int64)
        cut = np.array(trapped) | (self._may_cut & (lengths == self._longest))
        found, rerun = np.flatnonzero(lengths), partial(self._rerun, starts, indices.start, seed)
        for part in ranges_within(lengths[found], tuning.VERTICES_IN_MEMORY):
            rows = found[part]
            sizes = lengths[rows]
            order = _alike_together(sizes)
            chosen = upload(mi.UInt32, rows[order])
            rng = stream(seed, WALK_STREAM, indices.start, chosen)
            vertices = self._record(take(starts, chosen), rng, sizes, order)
            yield Walks(vertices, indices.start + rows, sizes, int(cut[rows].sum()), rerun)

    def _rerun(self, starts: Start, first_walk: int, seed: int, kept: Walks, listener: Listener) -> None:
        replay, progress = replay_starts(listener, kept, starts, first_walk, kept.places)
        chosen = upload(mi.UInt32, replay.walks)
        dr.eval(self._run(take(starts, chosen), stream(seed, WALK_STREAM, first_walk, chosen), None, replay, progress))

    def _record(self, starts: Start, rng: mi.PCG32, lengths: Array, order: Array) -> Vertex:
        """Runs the walks and returns their table of vertices. Lane n runs walk ``order[n]`` of the table."""
        table = empty_table(int(lengths.sum()), self._stepper.new_history() if self._keeps_history else None)
        offsets, expected = (upload(mi.UInt32, part[order]) for part in (np.cumsum(lengths) - lengths, lengths))

        def store(vertex: Vertex, depth: mi.UInt32, active: mi.Bool) -> None:
            put(table, vertex, offsets + depth, active & (depth < expected))

        self._run(starts, rng, store)
        dr.eval(table)
        return table

    @dr.syntax
    def _run(
        self,
        start: Start,
        rng: mi.PCG32,
        store: Callable[[Vertex, mi.UInt32, mi.Bool], None] | None,
        replay: Replay | None = None,
        progress: Any = None,
    ) -> tuple[mi.UInt32, mi.Bool]:
        """Returns each walk's number of vertices, and whether it got trapped between faces."""
        stepper, flight = self._stepper, self._stepper.flight

        def emit(
            at: Photon,
            kind: mi.UInt32,
            rng: mi.PCG32,
            depth: mi.UInt32,
            weight: mi.Float,
            history: History,
            active: mi.Bool,
        ) -> None:
            samples = mi.Vector3f(rng.next_float32(), rng.next_float32(), rng.next_float32())
            if dr.hint(store is not None, mode="scalar"):
                vertex = Vertex(at.position, at.direction, at.region, kind, samples, depth + 1, weight, history)
                cast(Callable, store)(vertex, depth, active)

        # The first vertex faces no absorption test, as its weight holds sigma_s.
        found, history = start.weight > 0, stepper.new_history() if store else History()
        position, first, region = mi.Vector3d(start.position), mi.Vector3f(start.direction), mi.UInt32(start.region)
        photon = Photon(position, first, mi.Vector3f(0), region, free_path(rng), mi.UInt32(0))
        emit(replace(photon, direction=-first), start.kind, rng, mi.UInt32(0), start.weight, history, found)
        weight, back = mi.Float(start.weight), -start.light
        active, depth = found & (self._longest > 1), dr.select(found, mi.UInt32(1), 0)

        while dr.hint(active, label="walk"):
            # Sample the distance to the next collision, or else cross the next face.
            before, move = photon, flight.move(photon, active)
            history = stepper.fly(photon, move, history)
            crossing = stepper.cross(photon, move, rng.next_float32() if flight.refracts else mi.Float(0), rng)
            photon = move.leaving(photon, crossing.direction, crossing.is_reflected)
            collided, remains = move.collided & move.remains, move.remains & flight.may_meet_more(photon)

            # Sample absorption. A collision that survives it is a vertex.
            scattered = collided & (rng.next_float32() < flight.media.albedo(photon.region, photon.position))
            kind = stepper.scattering.draw_type(photon.region, photon.position, rng.next_float32())
            emit(photon, kind, rng, depth, weight, history, scattered)

            # Sample the phase function for a new direction.
            aim = partial(self._aimed, photon, kind, back, depth, rng) if self._starts.aimed_share else None
            direction, factor, turned = stepper.scatter(photon, kind, history, rng, aim)
            weight *= dr.select(scattered, factor, 1)
            if dr.hint(replay is not None, mode="scalar"):
                progress = _replayed(replay, progress, before, photon, kind, direction, depth, scattered, remains)
                remains &= ~progress.is_over
            history = choose(scattered, turned, history)
            photon.direction = dr.select(scattered, direction, photon.direction)
            photon.depth_left = dr.select(scattered, free_path(rng), photon.depth_left)
            depth += dr.select(scattered, 1, 0)
            active = remains & (scattered | ~collided) & (depth < self._longest)

        return depth, photon.crossings >= MOST_CROSSINGS

    def _aimed(
        self, photon: Photon, kind: mi.UInt32, back: mi.Vector3f, depth: mi.UInt32, rng: mi.PCG32, drawn: mi.Vector3f
    ) -> tuple[mi.Vector3f, mi.Float]:
        """Sends some turns into the phase function's lobe about ``back``. The factor is the weight of one-sample MIS.

        In a forward-scattering medium, light that turns round and comes straight back is rare but gives strong terms.
        """
        scattering = self._stepper.scattering
        may_aim = (depth <= tuning.AIMED_TURNS) & (dr.dot(photon.direction, back) < 0.7 * dr.norm(back))
        share = dr.select(may_aim, mi.Float(self._starts.aimed_share), 0)
        direction = dr.select(rng.next_float32() < share, scattering.turn(kind, back, rng), drawn)
        own, aimed = (scattering.density(kind, dr.dot(direction, axis)) for axis in (photon.direction, back))
        return direction, dr.select(may_aim, own / dr.maximum(dr.lerp(own, aimed, share), 1e-30), 1)


def _replayed(
    replay: Any,
    progress: Progress,
    before: Photon,
    after: Photon,
    kind: mi.UInt32,
    direction: mi.Vector3f,
    depth: mi.UInt32,
    scattered: mi.Bool,
    remains: mi.Bool,
) -> Progress:
    """Reports one step of a walk to the replay's listener, and returns the progress after the step."""
    site = after.region, after.position, kind
    progress = replay.flown(progress, before.region, before.position, after.position, remains)
    progress = replay.passed(replay.heard(progress, Collision(*site), scattered), depth, scattered)
    return replay.heard(progress, Deflection(*site, after.direction, direction), scattered)


def replay_starts(
    listener: Listener, kept: Walks, starts: Start, first_walk: int, steps: Array
) -> tuple[Replay, Progress]:
    """A replay of the walks ``kept``, and its progress after their first vertices.

    ``starts`` are those of the whole batch. ``steps`` has an entry for each row of ``kept``.
    """
    replay = Replay(listener, np.repeat(kept.indices - first_walk, kept.lengths), steps)
    start, always = take(starts, upload(mi.UInt32, replay.walks)), mi.Bool(True)
    progress = replay.begin(count_up(len(replay.walks)))
    progress = replay.heard(progress, Collision(start.region, start.position, start.kind), always)
    progress = replay.passed(progress, mi.UInt32(0), always)
    dr.eval(progress)
    return replay, progress


def _alike_together(lengths: Array) -> Array:
    """An order that gives nearby lanes similar lengths. Only short runs are sorted, so cores get equal work."""
    runs = np.arange(len(lengths)) // _SORTED_RUN
    return np.argsort((runs * 128 + np.minimum(lengths, 127)).astype(np.uint16), kind="stable")


def empty_table(size: int, history: History | None) -> Vertex:
    """An uninitialised table of ``size`` vertices, whose histories have the same parts as ``history``."""
    kinds = (mi.Vector3d, mi.Vector3f, mi.UInt32, mi.UInt32, mi.Vector3f, mi.UInt32, mi.Float)
    table = Vertex(*(dr.empty(kind, size) for kind in kinds))
    table.history = empty_like(history, size)
    return table


def stream(seed: int, purpose: int, first_index: int, lanes: mi.UInt32 | mi.UInt64) -> mi.PCG32:
    """A random generator for each lane, which depends only on the seed, the purpose and first_index + lane."""
    key = _mix(dr.opaque(mi.UInt64, seed)) + purpose
    index = dr.opaque(mi.UInt64, first_index) + mi.UInt64(lanes)
    state = _mix(_mix(key) + index)
    return mi.PCG32(initstate=state, initseq=_mix(state + key))


def _mix(bits: mi.UInt64) -> mi.UInt64:
    """The SplitMix64 finaliser: PCG streams from neighbouring numbers would be correlated."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> shift)) * mi.UInt64(factor)
    return bits ^ (bits >> 31)
