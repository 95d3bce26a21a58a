"""The state of a guided walk: its present branch, and a stack of those that wait."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import empty_like, mapped, put
from mi_speckle.paths.flight import Move, Photon
from mi_speckle.paths.replay import Sums
from mi_speckle.paths.stepper import History

STACK = 128  # splits that may wait at once
_LANES_A_THREAD = 2**14  # Dr.Jit's block on a CPU
_FEWEST_LANES = 2**16


@dataclass
class Branch:
    photon: Photon
    weight: mi.Float
    kind: mi.UInt32  # of the particle that it last met
    scatterings: mi.UInt32
    history: History


@dataclass
class Lane:
    walk: mi.UInt32
    branch: Branch
    rng: mi.PCG32
    table: mi.UInt32  # the guide's
    label: mi.UInt32
    scale: mi.Float  # on the importance; 0 before the first collision
    steps: mi.UInt32
    is_alive: mi.Bool
    must_turn: mi.Bool
    waiting: mi.UInt32  # entries on its stack
    notes: Sums  # the tracker's


def lane_count() -> int:
    return max(_FEWEST_LANES, _LANES_A_THREAD * dr.thread_count())


class Log:
    """A table to which all lanes add rows. It counts those for which it has no room as well."""

    def __init__(self, blank: Sums, room: int):
        """``blank`` is like its records."""
        self.room, self.columns = room, empty_like(blank, room)
        self._found, self._last_row = dr.opaque(mi.UInt32, 0), dr.opaque(mi.UInt32, room)
        self._zero = dr.zeros(mi.UInt32, lane_count())

    @property
    def size(self) -> int:
        return int(self._found[0])

    def write(self, record: Sums, active: mi.Bool) -> None:
        row = dr.scatter_inc(self._found, self._zero, active)
        put(self.columns, record, row, active & (row < self._last_row))


class Tracker:
    """Follows the lanes for a replay. Its methods give a lane's new notes; this one keeps none."""

    def begin(self, walk: mi.UInt32) -> Sums:
        return {}

    def stacked(self, notes: Sums) -> Sums:
        """Those that wait with a branch."""
        return {}

    def pushed(self, lane: Lane) -> Sums:
        return lane.notes

    def popped(self, lane: Lane, top: Sums) -> Sums:
        return lane.notes

    def stepped(self, lane: Lane, flown: Photon, move: Move, kind: mi.UInt32) -> Sums:
        """``lane`` is as it was before the step, and ``flown`` its photon after the turn."""
        return lane.notes

    def hurried(self, lane: Lane) -> Lane:
        """After a step, past whatever is of no interest."""
        return lane


def empty_stack(lane: Lane, tracker: Tracker) -> Sums:
    return mapped(lambda value: dr.alloc_local(type(value), STACK), _stacked(lane, lane.walk, tracker))


def push(lane: Lane, stack: Sums, copies: mi.UInt32, tracker: Tracker) -> tuple[Lane, Sums]:
    mapped(lambda column, value: column.write(value, lane.waiting), stack, _stacked(lane, copies, tracker))
    return replace(lane, waiting=lane.waiting + 1, notes=tracker.pushed(lane)), stack


def pop(lane: Lane, stack: Sums, tracker: Tracker) -> tuple[Lane, Sums]:
    row = lane.waiting - 1
    top = mapped(lambda column: column.read(row), stack)
    stack["copies"].write(top["copies"] - 1, row)
    photon = Photon(top["position"], top["direction"], mi.Vector3f(0), top["region"], mi.Float(0), mi.UInt32(0))
    return replace(
        lane,
        branch=Branch(photon, top["weight"], top["kind"], top["scatterings"], top["history"]),
        is_alive=mi.Bool(True),
        must_turn=mi.Bool(True),
        waiting=lane.waiting - dr.select(top["copies"] == 1, 1, 0),
        notes=tracker.popped(lane, top),
    ), stack


def _stacked(lane: Lane, copies: mi.UInt32, tracker: Tracker) -> Sums:
    """All that is known of a branch at a collision."""
    branch, photon = lane.branch, lane.branch.photon
    own = {"position": photon.position, "direction": photon.direction, "region": photon.region}
    own |= {"weight": branch.weight, "kind": branch.kind, "scatterings": branch.scatterings, "copies": copies}
    return own | {"history": branch.history} | tracker.stacked(lane.notes)
