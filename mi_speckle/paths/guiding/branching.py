"""Walks under a weight window: Russian roulette where their worth is low, and splitting where it is high.

Worth is weight x importance, and 1 at a walk's first collision. All branches of a walk are one sample. They run one
after another in one lane, so its random numbers depend on the seed and its own number alone. Walks differ vastly in
size, so a lane that has finished takes the next from a queue.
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
from mi_speckle.arrays import Array, download, take, upload
from mi_speckle.paths.flight import MOST_CROSSINGS, Move, Photon, flight_of, free_path
from mi_speckle.paths.guiding.guide import Guide
from mi_speckle.paths.rough import RoughFaces
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.paths.walk import LONGEST_WALK
from mi_speckle.problem.problem import Problem

_STACK = 128  # splits that may wait at once
_MOST_COPIES = 16  # at one collision; the next can split again
_LANES_A_THREAD = 2**14  # Dr.Jit's block on a CPU
_FEWEST_LANES = 2**16
_LONG_LOOK = 64  # steps, after which a ray is cast to its end, in case rounding has let it through a face

Sums = dict[str, Any]


@dataclass
class Branch:
    photon: Photon
    weight: mi.Float
    kind: mi.UInt32  # of the particle that it last met
    scatterings: mi.UInt32
    sums: Sums


@dataclass
class Roots:
    """How each walk begins."""

    branch: Branch  # in flight
    rng: mi.PCG32
    table: mi.UInt32  # the guide's
    label: mi.UInt32  # for the scorer


@dataclass
class _Lane:
    walk: mi.UInt32
    branch: Branch
    rng: mi.PCG32
    offset: mi.UInt32  # of its table
    label: mi.UInt32
    scale: mi.Float  # on the importance; 0 before the first collision
    steps: mi.UInt32
    is_alive: mi.Bool
    must_turn: mi.Bool
    waiting: mi.UInt32  # entries on its stack


Keep = Callable[[Sums, "mi.Bool"], None]  # stores a record


class Scorer:
    """What is recorded of the walks. A record is a dict of Dr.Jit arrays."""

    def blank(self) -> Sums:
        """A record's kinds of array, by name."""
        raise NotImplementedError

    def flown(self, sums: Sums, optical_length: mi.Float64) -> Sums:
        return sums

    def turned(self, sums: Sums, kind: mi.UInt32, before: Photon, direction: mi.Vector3f) -> Sums:
        return sums

    def turn(self, branch: Branch, drawn: mi.Vector3f, rng: mi.PCG32) -> tuple[mi.Vector3f, mi.Float]:
        """The new direction, given one that is drawn from the phase function, and the factor on the weight."""
        return drawn, mi.Float(1)

    def at_collision(self, branch: Branch, offset: mi.UInt32, rng: mi.PCG32, active: mi.Bool, keep: Keep) -> None:
        """After absorption, and before the turn."""

    def favour(self, photon: Photon, g: mi.Float, sigma_t: mi.Float) -> mi.Float:
        """A factor on the importance at a collision."""
        return mi.Float(1)

    def at_exit(self, branch: Branch, label: mi.UInt32, worth: mi.Float, rng: mi.PCG32, keep: Keep) -> None:
        """As it enters the surroundings."""


@dataclass
class Records:
    """In the order of their walks."""

    columns: Sums
    walks: Array


class Branching:
    def __init__(self, problem: Problem, guide: Guide, scorer: Scorer):
        self._flight, self._scattering = problem.built(flight_of), problem.built(scattering_of)
        self._guide, self._scorer, depth = guide, scorer, problem.settings.max_depth
        self._rough = RoughFaces(problem.boundary, self._flight) if problem.boundary.is_rough else None
        self._deepest = depth if 0 < depth < LONGEST_WALK else LONGEST_WALK
        self._records_a_walk = 4.0

    def run(self, roots: Roots, count: int, note_cut: Callable[[int], None]) -> Iterator[Records]:
        """Walks are numbered from 0. No part of the records ends within a walk."""
        dr.eval(roots)
        start = 0
        while start < count:
            size = int(np.clip(tuning.RECORDS_IN_MEMORY / self._records_a_walk, 1, count - start))
            room = int(size * self._records_a_walk) + 2**14
            table, found, cut = self._launch(roots, range(start, start + size), room)
            self._records_a_walk = max(2 * found / size, self._records_a_walk / 2)
            if found > room:
                continue
            note_cut(cut)
            start += size
            if found:
                walks = download(table.pop("walk"), room)[:found].astype(np.int64)
                order = np.argsort(walks, kind="stable")
                rows = upload(mi.UInt32, order)
                columns = {name: dr.gather(type(column), column, rows) for name, column in table.items()}
                dr.eval(columns)
                yield Records(columns, walks[order])

    def _launch(self, roots: Roots, walks: range, room: int) -> tuple[Sums, int, int]:
        """The records as they came, how many there would be with room for all, and the walks that were cut."""
        table = {name: dr.empty(kind, room) for name, kind in (self._scorer.blank() | {"walk": mi.UInt32}).items()}
        queue, found, cut, end, last_row = (dr.opaque(mi.UInt32, n) for n in (walks.start, 0, 0, walks.stop, room))
        first = dr.zeros(mi.UInt32, max(_FEWEST_LANES, _LANES_A_THREAD * dr.thread_count()))

        def store(walk: mi.UInt32, record: Sums, active: mi.Bool) -> None:
            row = dr.scatter_inc(found, first, active)
            for name, value in (record | {"walk": walk}).items():
                dr.scatter(table[name], value, row, active & (row < last_row))

        def begin(lane: _Lane) -> _Lane:
            walk = dr.scatter_inc(queue, first)
            return self._lane_of(roots, walk, walk < end)

        def advance(lane: _Lane, stack: Sums) -> tuple[_Lane, Sums]:
            lane, stack = dr.if_stmt((lane, stack), ~lane.is_alive & (lane.waiting > 0), _pop, _unchanged)
            lane = dr.if_stmt((lane,), ~lane.is_alive, begin, lambda lane: lane)
            lane, copies, is_cut = self._step(lane, store)
            dr.scatter_inc(cut, first, is_cut)
            return dr.if_stmt((lane, stack), copies > 1, partial(_push, copies=copies - 1), _unchanged)

        idle = self._lane_of(roots, first, mi.Bool(False))
        stack = {name: dr.alloc_local(type(value), _STACK) for name, value in _stacked(idle.branch, first).items()}
        dr.eval(dr.while_loop((idle, stack), lambda lane, _: lane.walk < end, advance, label="branches")[0].walk)
        return table, found[0], cut[0]

    def _lane_of(self, roots: Roots, walk: mi.UInt32, exists: mi.Bool) -> _Lane:
        root, rng = take(roots, dr.select(exists, walk, 0)), mi.PCG32()
        rng.state, rng.inc = root.rng.state, root.rng.inc
        return _Lane(
            walk=walk,
            branch=root.branch,
            rng=rng,
            offset=root.table * dr.opaque(mi.UInt32, self._guide.cell_count),
            label=root.label,
            scale=mi.Float(0),
            steps=mi.UInt32(0),
            is_alive=exists & (root.branch.weight > 0),
            must_turn=mi.Bool(False),
            waiting=dr.zeros(mi.UInt32, dr.width(walk)),  # an index of width 1 is taken to be that of all lanes
        )

    def _step(self, lane: _Lane, store: Callable[..., None]) -> tuple[_Lane, mi.UInt32, mi.Bool]:
        """Turn if need be, and fly to a collision or a face. Also returns the copies there, and whether it was cut."""
        flight, scorer, rng = self._flight, self._scorer, lane.rng
        branch = dr.select(lane.must_turn, self._turned(lane.branch, rng), lane.branch)
        before = branch.photon
        move = flight.short_move(before, lane.is_alive, lane.steps % _LONG_LOOK == 0)
        length = flight.caster.index[move.hit.before] * dr.norm(move.position - before.position)
        collided, meets_face = move.remains & move.collided, move.remains & ~move.collided
        photon = replace(before, position=move.position, lift=mi.Vector3f(0), region=move.hit.before)
        photon.crossings = dr.select(collided, 0, photon.crossings)
        branch = Branch(
            photon=photon,
            weight=branch.weight * dr.select(collided, flight.media.albedo(photon.region, photon.position), 1),
            kind=self._scattering.draw_type(photon.region, photon.position, rng.next_float32()),
            scatterings=branch.scatterings + dr.select(collided, 1, 0),
            sums=scorer.flown(branch.sums, length),
        )

        def keep(record: Sums, active: mi.Bool) -> None:
            dr.if_stmt((), active, lambda: store(lane.walk, record, mi.Bool(True)), lambda: None)

        def cross(branch: Branch, rng: mi.PCG32) -> tuple[Branch, mi.PCG32]:
            branch = self._crossed(branch, before, move, rng)
            is_out = (branch.photon.region == 0) & (branch.scatterings <= self._deepest)

            def leave(rng: mi.PCG32) -> mi.PCG32:
                worth = branch.weight * self._importance(lane, mi.Vector3f(move.position), lane.scale)
                scorer.at_exit(branch, lane.label, worth, rng, keep)
                return rng

            return branch, dr.if_stmt((rng,), is_out, leave, lambda rng: rng)

        scorer.at_collision(branch, lane.offset, rng, collided, keep)
        branch, rng = dr.if_stmt((branch, rng), meets_face, cross, _unchanged)
        scale, copies, share = self._window(lane, branch, collided, rng.next_float32())
        branch.weight *= share
        is_cut = (branch.photon.crossings >= MOST_CROSSINGS) | (branch.scatterings > LONGEST_WALK)
        goes_on = move.remains & (branch.weight > 0) & (branch.scatterings <= self._deepest)
        is_alive = goes_on & flight.may_meet_more(branch.photon)
        lane = replace(lane, branch=branch, rng=rng, scale=scale, steps=lane.steps + 1, is_alive=is_alive)
        return replace(lane, must_turn=collided), dr.select(is_alive, copies, 0), is_cut & move.remains

    def _turned(self, branch: Branch, rng: mi.PCG32) -> Branch:
        photon, scorer = branch.photon, self._scorer
        direction, factor = scorer.turn(branch, self._scattering.turn(branch.kind, photon.direction, rng), rng)
        return replace(
            branch,
            photon=replace(photon, direction=direction, budget=free_path(rng)),
            weight=branch.weight * factor,
            sums=scorer.turned(branch.sums, branch.kind, photon, direction),
        )

    def _crossed(self, branch: Branch, before: Photon, move: Move, rng: mi.PCG32) -> Branch:
        flight, hit, ticket = self._flight, move.hit, rng.next_float32()
        direction, bends = dr.normalize(mi.Vector3d(before.direction)), flight.caster.refracts(hit)
        onward, reflected = flight.cross(hit, move.position, direction, ticket)
        if self._rough is not None:
            is_rough = bends & self._rough.includes(hit.face)
            *rough, unshadowed = self._rough.cross(hit, move.position, direction, ticket, rng)
            onward, reflected = dr.select(is_rough, tuple(rough), (onward, reflected))
            weight, scatterings = dr.select(is_rough, (unshadowed, mi.UInt32(1)), (mi.Float(1), mi.UInt32(0)))
            branch = replace(branch, weight=branch.weight * weight, scatterings=branch.scatterings + scatterings)
        onward = dr.select(bends, mi.Vector3f(onward), before.direction)
        return replace(branch, photon=move.leaving(before, onward, reflected & bends))

    def _importance(self, lane: _Lane, point: mi.Vector3f, scale: mi.Float) -> mi.Float:
        return dr.maximum(self._tabled(lane, point) * scale, tuning.LEAST_IMPORTANCE)

    def _tabled(self, lane: _Lane, point: mi.Vector3f) -> mi.Float:
        return self._guide.importance[lane.offset + self._guide.lattice.cell_at(point)]

    def _window(
        self, lane: _Lane, branch: Branch, collided: mi.Bool, ticket: mi.Float
    ) -> tuple[mi.Float, mi.UInt32, mi.Float]:
        """The walk's scale, the number of copies, and the factor on each one's weight, which is 0 if it is lost."""
        photon = branch.photon
        g, sigma_t = (
            self._scattering.mean_cosine[branch.kind],
            self._flight.media.sigma_t(photon.region, photon.position),
        )
        # On average it forgets its direction g l* further on.
        ahead = mi.Vector3f(photon.position) + photon.direction * (g / dr.maximum(sigma_t * (1 - g), 1e-20))
        importance = self._tabled(lane, ahead)
        scale = dr.select(collided & (lane.scale == 0), dr.rcp(dr.maximum(importance * branch.weight, 1)), lane.scale)
        worth = branch.weight * self._importance(lane, ahead, scale) * self._scorer.favour(photon, g, sigma_t)
        may_split = collided & (lane.waiting < _STACK) & (lane.steps < tuning.MOST_SPLITTING_STEPS)
        copies = dr.select(may_split & (worth > 2), dr.minimum(dr.floor(worth), _MOST_COPIES), 1)
        share = dr.select(collided & (worth < 0.5), dr.select(ticket < worth, dr.rcp(worth), 0), dr.rcp(copies))
        return scale, mi.UInt32(mi.Int32(copies)), share


def _unchanged(*state: Any) -> tuple:
    return state


def _stacked(branch: Branch, copies: mi.UInt32) -> Sums:
    """All that is known of a branch at a collision."""
    photon = branch.photon
    return branch.sums | {
        "position": photon.position,
        "direction": photon.direction,
        "region": photon.region,
        "weight": branch.weight,
        "kind": branch.kind,
        "scatterings": branch.scatterings,
        "copies": copies,
    }


def _push(lane: _Lane, stack: Sums, copies: mi.UInt32) -> tuple[_Lane, Sums]:
    for name, value in _stacked(lane.branch, copies).items():
        stack[name].write(value, lane.waiting)
    return replace(lane, waiting=lane.waiting + 1), stack


def _pop(lane: _Lane, stack: Sums) -> tuple[_Lane, Sums]:
    row = lane.waiting - 1
    top = {name: column.read(row) for name, column in stack.items()}
    stack["copies"].write(top["copies"] - 1, row)
    photon = Photon(top["position"], top["direction"], mi.Vector3f(0), top["region"], mi.Float(0), mi.UInt32(0))
    sums = {name: top[name] for name in lane.branch.sums}
    return replace(
        lane,
        branch=Branch(photon, top["weight"], top["kind"], top["scatterings"], sums),
        is_alive=mi.Bool(True),
        must_turn=mi.Bool(True),
        waiting=lane.waiting - dr.select(top["copies"] == 1, 1, 0),
    ), stack
