"""Guided walks for next-event estimation: a first vertex, and those later ones that are worth their legs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, count_up, download, put, take, upload
from mi_speckle.paths.flight import Photon, flight_of, free_path
from mi_speckle.paths.free_waves import FreeRays
from mi_speckle.paths.guiding.branching import Branching, Keep, Records, Roots, Scorer
from mi_speckle.paths.guiding.first_collisions import FirstCollisions, first_collisions
from mi_speckle.paths.guiding.guide import Guide
from mi_speckle.paths.guiding.lanes import Branch
from mi_speckle.paths.launcher import Launcher
from mi_speckle.paths.replay import Listener, Sums
from mi_speckle.paths.starts import Start, Starts
from mi_speckle.paths.stepper import Stepper
from mi_speckle.paths.walk import (
    START_STREAM,
    WALK_STREAM,
    Vertex,
    Walks,
    empty_table,
    replay_starts,
    stream,
)
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem


def guide_for_legs(problem: Problem) -> Guide | None:
    """For ``problem.built``. None if the sources or the views miss the media."""
    sources, views = problem.sources, problem.views

    def collisions_of(endpoints: Endpoints) -> list[FirstCollisions | None]:
        plain = Endpoints.join([endpoints])
        if plain.footprint is not None:  # its wider launches are a safeguard, and little of the light
            cores = [part and replace(part, radii=(part.radii[0],) * 2) for part in plain.footprint]
            plain = replace(plain, footprint=np.array(cores))
        launcher = Launcher(plain, problem.built(flight_of))
        found = first_collisions(problem, launcher.emit, FreeRays(plain.reversed(), problem))
        rows = zip(found, plain.vectors, plain.is_point, strict=True)
        return [
            collisions.from_point(vector) if collisions and is_point else collisions
            for collisions, vector, is_point in rows
        ]

    ends = collisions_of(sources.take(sources.guiding_rows)), collisions_of(views.take(views.guiding_rows).reversed())
    return Guide(problem, *ends) if all(map(any, ends)) else None


class _Vertices(Scorer):
    def __init__(self, guide: Guide):
        self._guide = guide

    def blank(self) -> Sums:
        kinds = {"position": mi.Vector3d, "arrival": mi.Vector3f, "region": mi.UInt32, "kind": mi.UInt32}
        return {name: kind(0) for name, kind in (kinds | {"uniforms": mi.Vector3f, "weight": mi.Float}).items()}

    def at_collision(self, branch: Branch, table: mi.UInt32, rng: mi.PCG32, active: mi.Bool, keep: Keep) -> None:
        photon = branch.photon
        chance = self._guide.chance_at(table, mi.Vector3f(photon.position))
        record = {"position": photon.position, "arrival": photon.direction, "region": photon.region}
        record |= {"kind": branch.kind, "uniforms": _uniforms(rng), "weight": branch.weight / chance}
        keep(record | {"history": branch.history}, active & (rng.next_float32() < chance) & (branch.weight > 0))


class GuidedWalker:
    """As ``Walker``, but a vertex's ``depth`` is only its number within its walk."""

    def __init__(self, problem: Problem, starts: Starts):
        guide = problem.built(guide_for_legs)
        assert guide is not None
        self._starts, self._has_history = starts, problem.settings.keeps_history
        self._stepper, self._branching = problem.built(Stepper), Branching(problem, guide, _Vertices(guide))
        # A walk that a view launches gathers the sources' light. An even start may count at either end.
        to_views = guide.groups[problem.sources.nearest_among(problem.sources.guiding_rows)[problem.launchers.sources]]
        self._tables = Column(
            mi.UInt32, np.concatenate([[guide.unguided], to_views, np.full(len(starts.views), guide.way_back)])
        )

    def walks(self, indices: range, seed: int, replayable: bool = False) -> Iterator[Walks]:
        lanes = count_up(len(indices))
        start, launcher = self._starts.draw(stream(seed, START_STREAM, indices.start, lanes))
        rng = stream(seed, WALK_STREAM, indices.start, lanes)
        uniforms = _uniforms(rng)
        photon = Photon(start.position, start.direction, mi.Vector3f(0), start.region, free_path(rng), mi.UInt32(0))
        branch = Branch(photon, mi.Float(1), start.kind, mi.UInt32(1), self._stepper.new_history())
        branch.weight = dr.select(start.weight > 0, branch.weight, 0)
        roots, cuts, done = Roots(branch, rng, self._tables[launcher], mi.UInt32(0)), [0], 0
        dr.eval(start, uniforms, roots)
        begun = np.flatnonzero(download(start.weight, len(indices)) > 0)
        for records in self._branching.run(roots, len(indices), cuts.append, replayable):
            stop = int(np.searchsorted(begun, records.walks[-1], "right"))
            yield self._table(start, uniforms, begun[done:stop], records, indices.start, sum(cuts))
            done, cuts[:] = stop, [0]
        if done < len(begun):
            yield self._table(start, uniforms, begun[done:], None, indices.start, sum(cuts))

    def _table(
        self, start: Start, uniforms: mi.Vector3f, walks: Array, records: Records | None, first_walk: int, cut: int
    ) -> Walks:
        owners = np.searchsorted(walks, records.walks) if records else np.empty(0, int)
        lengths = 1 + np.bincount(owners, minlength=len(walks))
        first_rows, chosen = np.cumsum(lengths) - lengths, upload(mi.UInt32, walks)
        blank, first = self._stepper.new_history(), take(start, chosen)
        table = empty_table(int(lengths.sum()), blank if self._has_history else None)
        own = first.position, -first.direction, first.region, first.kind, take(uniforms, chosen)
        put(table, Vertex(*own, mi.UInt32(1), first.weight, blank), upload(mi.UInt32, first_rows))
        dr.eval(table)
        if records is not None:
            rows, columns = np.arange(len(owners)) + owners + 1, records.columns
            depth, weight = (
                upload(mi.UInt32, rows - first_rows[owners] + 1),
                take(first.weight, upload(mi.UInt32, owners)),
            )
            later = Vertex(**columns | {"depth": depth, "weight": columns["weight"] * weight})
            put(table, later, upload(mi.UInt32, rows))
            dr.eval(table)

        def rerun(kept: Walks, listener: Listener) -> None:
            steps = np.zeros(int(lengths.sum()), np.int64)
            if records is not None and records.steps is not None:
                steps[rows] = records.steps
            own_rows = np.repeat(first_rows[np.searchsorted(walks, kept.indices - first_walk)], kept.lengths)
            replay, progress = replay_starts(listener, kept, start, first_walk, steps[own_rows + kept.places])
            if records is not None and records.replay is not None:
                records.replay(replay, progress)

        return Walks(table, first_walk + walks, lengths, cut, rerun)


def _uniforms(rng: mi.PCG32) -> mi.Vector3f:
    return mi.Vector3f(rng.next_float32(), rng.next_float32(), rng.next_float32())
