"""Walks under a weight window: Russian roulette where the expected contribution is low, and splitting where high.

The expected contribution is weight x importance, and is 1 at a walk's first collision. All branches of a walk are one
sample. They run one after another in one lane, so a walk's random numbers depend on the seed and its number alone.
Walks differ vastly in size, so a lane that has finished takes the next walk from a queue.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, choose, download, take, upload
from mi_speckle.paths.flight import MOST_CROSSINGS, Move, Photon, free_path
from mi_speckle.paths.guiding.guide import Guide
from mi_speckle.paths.guiding.lanes import STACK, Branch, Lane, Log, Tracker, empty_stack, lane_count, pop, push
from mi_speckle.paths.guiding.spans import SpanLog, SpanReplay
from mi_speckle.paths.replay import Progress, Replay, Sums
from mi_speckle.paths.stepper import Stepper
from mi_speckle.paths.walk import LONGEST_WALK
from mi_speckle.problem.problem import Problem

_MOST_COPIES = 16  # at one collision; the next can split again
_SPARE_ROWS = 2**14
_SPANS_A_RECORD = 4  # in the same memory
_FIRST_SPANS = 2**11  # of a walk, until they are known
_LONG_LOOK = 64  # steps, after which a ray is cast to its end, in case rounding has let it through a face


@dataclass
class Roots:
    """How each walk begins."""

    branch: Branch  # in flight
    rng: mi.PCG32
    table: mi.UInt32  # the guide's
    label: mi.UInt32  # for the scorer


Keep = Callable[[Sums, "mi.Bool"], None]  # stores a record


class Scorer:
    """What is recorded of the walks. A record is a dict of Dr.Jit arrays, with the branch's ``history``."""

    def blank(self) -> Sums:
        """A record of zeros."""
        raise NotImplementedError

    def turn(self, branch: Branch, drawn: mi.Vector3f, rng: mi.PCG32) -> tuple[mi.Vector3f, mi.Float]:
        """The new direction, given one that is drawn from the phase function, and the factor on the weight."""
        return drawn, mi.Float(1)

    def at_collision(self, branch: Branch, table: mi.UInt32, rng: mi.PCG32, active: mi.Bool, keep: Keep) -> None:
        """After absorption, and before the turn."""

    def importance_boost(self, photon: Photon, g: mi.Float, sigma_t: mi.Float) -> mi.Float:
        """A factor on the importance at a collision."""
        return mi.Float(1)

    def at_exit(
        self, branch: Branch, normal: mi.Vector3d, label: mi.UInt32, contribution: mi.Float, rng: mi.PCG32, keep: Keep
    ) -> None:
        """As it enters the surroundings, through a surface with that outward normal."""


@dataclass
class Records:
    """In the order of their walks."""

    columns: Sums
    walks: Array
    steps: Array | None  # from 1; as the next, only if they are replayable
    replay: Callable[[Replay, Progress], None] | None


class Branching:
    def __init__(self, problem: Problem, guide: Guide, scorer: Scorer):
        self._stepper = problem.built(Stepper)
        self._flight, self._scattering = self._stepper.flight, self._stepper.scattering
        self._guide, self._scorer, depth = guide, scorer, problem.settings.max_depth
        self._deepest = depth if 0 < depth < LONGEST_WALK else LONGEST_WALK
        self._records_a_walk, self._spans_a_walk = 4.0, 0.0

    def run(
        self, roots: Roots, count: int, note_cut: Callable[[int], None], replayable: bool = False
    ) -> Iterator[Records]:
        """Walks are numbered from 0. No part of the records ends within a walk."""
        dr.eval(roots)
        blank = self._scorer.blank() | {"history": self._stepper.new_history()}
        blank |= dict.fromkeys(("walk", "step") if replayable else ("walk",), mi.UInt32(0))
        start = 0
        while start < count:
            rows_a_walk = max(self._records_a_walk, replayable * (self._spans_a_walk or _FIRST_SPANS) / _SPANS_A_RECORD)
            size = int(np.clip(tuning.RECORDS_IN_MEMORY / rows_a_walk, 1, count - start))
            log = Log(blank, int(size * self._records_a_walk) + _SPARE_ROWS)
            spans = SpanLog(int(size * (self._spans_a_walk or _FIRST_SPANS)) + _SPARE_ROWS) if replayable else None
            cut = self._launch(roots, range(start, start + size), log.write, spans or Tracker())
            self._records_a_walk = max(2 * log.size / size, self._records_a_walk / 2)
            if spans is not None:
                self._spans_a_walk = 1 + 2 * spans.log.size / size
            if log.size > log.room or (spans is not None and spans.log.size > spans.log.room):
                continue
            note_cut(cut)
            start += size
            if log.size:
                yield self._records(log, None if spans is None else partial(self._replay, roots, spans.log))

    def _records(self, log: Log, replay: Callable[[Replay, Progress], None] | None) -> Records:
        walks = download(log.columns.pop("walk"), log.room)[: log.size].astype(np.int64)
        order = np.argsort(walks, kind="stable")
        columns = take(log.columns, upload(mi.UInt32, order))
        dr.eval(columns)
        steps = None if replay is None else download(columns.pop("step"), log.size)
        return Records(columns, walks[order], steps, replay)

    def _replay(self, roots: Roots, spans: Log, replay: Replay, progress: Progress) -> None:
        chosen = take(roots, upload(mi.UInt32, replay.walks))
        dr.eval(chosen)
        self._launch(chosen, range(len(replay.walks)), lambda *_: None, SpanReplay(spans, replay, progress))

    @dr.syntax
    def _launch(self, roots: Roots, walks: range, keep: Keep, tracker: Tracker) -> int:
        """Runs some walks to their ends, and returns how many of them were ended by force."""
        queue, cut, end = (dr.opaque(mi.UInt32, n) for n in (walks.start, 0, walks.stop))
        first = dr.zeros(mi.UInt32, lane_count())

        def next_walk() -> Lane:
            walk = dr.scatter_inc(queue, first)
            return self._lane_of(roots, walk, walk < end, tracker)

        def count(is_cut: mi.Bool) -> None:
            dr.scatter_inc(cut, first, is_cut)

        lane = self._lane_of(roots, first, mi.Bool(False), tracker)
        stack = empty_stack(lane, tracker)
        while dr.hint(lane.walk < end, label="branches", exclude=[end]):
            # A lane whose branch has ended takes the last copy that waits, or else the next walk.
            if ~lane.is_alive & (lane.waiting > 0):
                lane, stack = pop(lane, stack, tracker)
            if ~lane.is_alive:
                lane = next_walk()
            lane, copies, is_cut = self._step(lane, keep, tracker)
            count(is_cut)
            lane = tracker.hurried(lane)
            # After a split, all copies but one wait on the stack.
            if lane.is_alive & (copies > 1):
                lane, stack = push(lane, stack, copies - 1, tracker)
        dr.eval(lane.walk)
        return int(cut[0])

    def _lane_of(self, roots: Roots, walk: mi.UInt32, exists: mi.Bool, tracker: Tracker) -> Lane:
        row = dr.select(exists, walk, 0)
        root, rng = take(roots, row), mi.PCG32()
        rng.state, rng.inc = root.rng.state, root.rng.inc
        return Lane(
            walk=walk,
            branch=root.branch,
            rng=rng,
            table=root.table,
            label=root.label,
            scale=mi.Float(0),
            steps=mi.UInt32(0),
            is_alive=exists & (root.branch.weight > 0),
            must_turn=mi.Bool(False),
            waiting=dr.zeros(mi.UInt32, dr.width(walk)),  # an index of width 1 is taken to be that of all lanes
            notes=tracker.begin(row),
        )

    def _step(self, lane: Lane, store: Keep, tracker: Tracker) -> tuple[Lane, mi.UInt32, mi.Bool]:
        """Turn if need be, and fly to a collision or a face. Also returns the copies there, and whether it was cut."""
        flight, scorer, rng = self._flight, self._scorer, lane.rng

        # Sample the phase function for a new direction, and then the distance to the next collision.
        branch = choose(lane.must_turn, self._scattered(lane.branch, rng), lane.branch)
        before = branch.photon
        move = flight.short_move(before, lane.is_alive, lane.steps % _LONG_LOOK == 0)
        collided, meets_face = move.remains & move.collided, move.remains & ~move.collided
        photon = replace(before, position=move.position, ray_offset=mi.Vector3f(0), region=move.hit.before)
        photon.crossings = dr.select(collided, 0, photon.crossings)

        # Absorption lowers the weight.
        branch = Branch(
            photon=photon,
            weight=branch.weight * dr.select(collided, flight.media.albedo(photon.region, photon.position), 1),
            kind=self._scattering.draw_type(photon.region, photon.position, rng.next_float32()),
            scatterings=branch.scatterings + dr.select(collided, 1, 0),
            history=self._stepper.fly(before, move, branch.history),
        )

        def keep(record: Sums, active: mi.Bool) -> None:
            stamped = record | {"walk": lane.walk, "step": lane.steps + 1}
            dr.if_stmt((), active, lambda: store(stamped, mi.Bool(True)), lambda: None)

        def cross(branch: Branch, rng: mi.PCG32) -> tuple[Branch, mi.PCG32]:
            branch = self._crossed(branch, before, move, rng)
            is_out = (branch.photon.region == 0) & (branch.scatterings <= self._deepest)

            def leave(rng: mi.PCG32) -> mi.PCG32:
                importance = self._guide.importance_at(lane.table, mi.Vector3f(move.position), branch.history.length)
                contribution = branch.weight * _scaled(importance, lane.scale)
                normal = flight.caster.smooth_normal(move.hit, move.position)
                normal = dr.select(move.hit.beyond == 0, normal, -normal)  # a reflection from outside
                scorer.at_exit(branch, normal, lane.label, contribution, rng, keep)
                return rng

            return branch, dr.if_stmt((rng,), is_out, leave, lambda rng: rng)

        # Record a collision, or else cross the face and record the exit.
        notes = tracker.stepped(lane, before, move, branch.kind)
        scorer.at_collision(branch, lane.table, rng, collided, keep)
        branch, rng = dr.if_stmt((branch, rng), meets_face, cross, _unchanged)

        # Split the branch, or play Russian roulette.
        scale, copies, share = self._window(lane, branch, collided, rng.next_float32())
        branch.weight *= share
        is_cut = (branch.photon.crossings >= MOST_CROSSINGS) | (branch.scatterings > LONGEST_WALK)
        goes_on = move.remains & (branch.weight > 0) & (branch.scatterings <= self._deepest)
        is_alive = goes_on & flight.may_meet_more(branch.photon)
        lane = replace(lane, branch=branch, rng=rng, scale=scale, steps=lane.steps + 1, is_alive=is_alive)
        return replace(lane, must_turn=collided, notes=notes), copies, is_cut & move.remains

    def _scattered(self, branch: Branch, rng: mi.PCG32) -> Branch:
        aim = partial(self._scorer.turn, branch, rng=rng)
        direction, factor, history = self._stepper.scatter(branch.photon, branch.kind, branch.history, rng, aim)
        photon = replace(branch.photon, direction=direction, depth_left=free_path(rng))
        return replace(branch, photon=photon, weight=branch.weight * factor, history=history)

    def _crossed(self, branch: Branch, before: Photon, move: Move, rng: mi.PCG32) -> Branch:
        crossing = self._stepper.cross(before, move, rng.next_float32(), rng)
        return replace(
            branch,
            photon=move.leaving(before, crossing.direction, crossing.is_reflected),
            weight=branch.weight * crossing.throughput,
            scatterings=branch.scatterings + dr.select(crossing.is_scattered, 1, 0),
        )

    def _window(
        self, lane: Lane, branch: Branch, collided: mi.Bool, sample1: mi.Float
    ) -> tuple[mi.Float, mi.UInt32, mi.Float]:
        """The walk's scale, the number of copies, and the factor on each one's weight, which is 0 if it is lost."""
        photon = branch.photon
        g, sigma_t = (
            self._scattering.mean_cosine[branch.kind],
            self._flight.media.sigma_t(photon.region, photon.position),
        )
        # On average it forgets its direction g l* further on.
        ahead = mi.Vector3f(photon.position) + photon.direction * (g / dr.maximum(sigma_t * (1 - g), 1e-20))
        importance = self._guide.importance_at(lane.table, ahead, branch.history.length)
        scale = dr.select(collided & (lane.scale == 0), dr.rcp(dr.maximum(importance * branch.weight, 1)), lane.scale)
        contribution = branch.weight * _scaled(importance, scale) * self._scorer.importance_boost(photon, g, sigma_t)
        may_split = collided & (lane.waiting < STACK) & (lane.steps < tuning.MOST_SPLITTING_STEPS)
        copies = dr.select(may_split & (contribution > 2), dr.minimum(dr.floor(contribution), _MOST_COPIES), 1)
        share = dr.select(
            collided & (contribution < 0.5), dr.select(sample1 < contribution, dr.rcp(contribution), 0), dr.rcp(copies)
        )
        return scale, mi.UInt32(mi.Int32(copies)), share


def _scaled(importance: mi.Float, scale: mi.Float) -> mi.Float:
    return dr.maximum(importance * scale, tuning.LEAST_IMPORTANCE)


def _unchanged(*state: Any) -> tuple:
    return state
