"""The replay of walks that split.

A step counts for all marks on the branches that come of it, and a lane runs those one after another. So a *span*, the
steps of one copy and all its offspring, holds consecutive marks. The first run logs how each span ends. The replay then
knows its marks beforehand, and leaps to its end once they are passed. A split's last copy is in the span around it.
"""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Column, count_up, download, take
from mi_speckle.paths.flight import Move, Photon
from mi_speckle.paths.guiding.lanes import Lane, Log, Tracker
from mi_speckle.paths.replay import Collision, Deflection, Progress, Replay, Sums


class _Spans(Tracker):
    """Numbers the spans of each walk. The whole walk is 0."""

    def begin(self, walk: mi.UInt32) -> Sums:
        return {"span": mi.UInt32(0), "spans": mi.UInt32(0)}

    def stacked(self, notes: Sums) -> Sums:
        return {"span": notes["span"]}

    def pushed(self, lane: Lane) -> Sums:
        return lane.notes | {"span": lane.notes["spans"] + 1, "spans": lane.notes["spans"] + 1}

    def popped(self, lane: Lane, top: Sums) -> Sums:
        is_last, spans = top["copies"] == 1, lane.notes["spans"]
        span, spans = dr.select(is_last, (top["span"], spans), (spans + 1, spans + 1))
        return lane.notes | {"span": span, "spans": spans}


class SpanLog(_Spans):
    def __init__(self, room: int):
        self.log = Log(dict.fromkeys(("walk", "span", "spans", "steps"), mi.UInt32(0)) | {"state": mi.UInt64(0)}, room)

    def popped(self, lane: Lane, top: Sums) -> Sums:
        self.log.write(lane.notes | {"walk": lane.walk, "steps": lane.steps, "state": lane.rng.state}, mi.Bool(True))
        return super().popped(lane, top)


class SpanReplay(_Spans):
    def __init__(self, log: Log, replay: Replay, progress: Progress):
        """``progress`` is that of each of the replay's lanes as it begins."""
        self._ends, self._replay, self._progress = log.columns, replay, progress
        walks = download(log.columns["walk"], log.room)[: log.size]
        edges = np.cumsum([0, *np.bincount(walks, minlength=replay.walks[-1] + 1)])
        self._first, self._count = (Column(mi.UInt32, part[replay.walks]) for part in (edges, np.diff(edges)))
        self._rows, rows = dr.zeros(mi.UInt32, log.size + 2), count_up(log.size)
        if log.size:
            walk, span = take([log.columns["walk"], log.columns["span"]], rows)
            dr.scatter(self._rows, rows, Column(mi.UInt32, edges)[walk] + span)
        dr.eval(self._rows, progress)

    def begin(self, walk: mi.UInt32) -> Sums:
        return super().begin(walk) | _notes_of(take(self._progress, walk))

    def stacked(self, notes: Sums) -> Sums:
        return super().stacked(notes) | {name: notes[name] for name in self._progress.sums}

    def pushed(self, lane: Lane) -> Sums:
        return self._entered(lane.walk, super().pushed(lane))

    def popped(self, lane: Lane, top: Sums) -> Sums:
        return self._entered(lane.walk, super().popped(lane, top) | {name: top[name] for name in self._progress.sums})

    def stepped(self, lane: Lane, flown: Photon, move: Move, kind: mi.UInt32) -> Sums:
        replay, progress, last = self._replay, self._progress_of(lane.notes), lane.branch.photon
        turn = Deflection(last.region, last.position, lane.branch.kind, last.direction, flown.direction)
        progress, moves = replay.heard(progress, turn, lane.is_alive & lane.must_turn), lane.is_alive & move.remains
        progress = replay.flown(progress, move.hit.before, flown.position, move.position, moves)
        progress = replay.heard(progress, Collision(move.hit.before, move.position, kind), moves & move.collided)
        return lane.notes | _notes_of(replay.passed(progress, lane.steps + 1, lane.is_alive))

    def hurried(self, lane: Lane) -> Lane:
        def leap(lane: Lane) -> Lane:
            end = self._end_of(lane.walk, lane.notes["span"])
            lane.rng.state = end["state"]
            return replace(
                lane, steps=end["steps"], is_alive=mi.Bool(False), notes=lane.notes | {"spans": end["spans"]}
            )

        is_over = self._progress_of(lane.notes).is_over & (lane.is_alive | (lane.waiting > 0))
        return dr.if_stmt((lane,), is_over, leap, lambda lane: lane)

    def _progress_of(self, notes: Sums) -> Progress:
        return Progress({name: notes[name] for name in self._progress.sums}, notes["cursor"], notes["end"])

    def _end_of(self, lane: mi.UInt32, span: mi.UInt32) -> Sums:
        return take(self._ends, take(self._rows, self._first[lane] + dr.minimum(span, self._count[lane])))

    def _entered(self, lane: mi.UInt32, notes: Sums) -> Sums:
        last_step = dr.select(notes["span"] > 0, self._end_of(lane, notes["span"])["steps"], 2**31)
        return notes | {"end": self._replay.first_from(last_step + 1, notes["cursor"], self._replay.end_of(lane))}


def _notes_of(progress: Progress) -> Sums:
    return progress.sums | {"cursor": progress.cursor, "end": progress.end}
