"""Analog photons, and the table of their turns that are received.

A photon's random numbers depend on the seed and its own number alone. It is seldom received more than once, so it has
room for one term: of several it keeps one at random, which then counts for all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, count_up, download, take, upload
from mi_speckle.estimators.photons.cone_legs import Turn
from mi_speckle.estimators.photons.layout import Layout
from mi_speckle.estimators.photons.reception import Reception
from mi_speckle.media.phase_functions import rotate_in_plane
from mi_speckle.paths.flight import MOST_CROSSINGS, Flight, Move, Photon, free_path
from mi_speckle.paths.free_waves import FreeRays, Waves
from mi_speckle.paths.launcher import tilted
from mi_speckle.paths.replay import Collision, Deflection, Listener, Progress, Replay
from mi_speckle.paths.rough import RoughFaces
from mi_speckle.paths.scattering import Scattering
from mi_speckle.paths.walk import LONGEST_WALK, PHOTON_STREAM, History, columns_of, empty_table, stream
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem


@dataclass
class Received:
    """Each term has two rows: its end towards the sources, then that towards the views.

    The second has the history, and as its ``tickets`` a random phase, the path's ``retrace``, and how often the
    photon had been received by then.
    """

    turns: Turn
    photons: Array  # by term


@dataclass
class _End:
    position: mi.Vector3d
    lift: mi.Vector3f
    region: mi.UInt32
    kind: mi.UInt32  # of the nearest particle
    depth: mi.Float  # length over index, from that particle

    @staticmethod
    def blank() -> _End:
        return _End(mi.Vector3d(0), mi.Vector3f(0), mi.UInt32(0), mi.UInt32(0), mi.Float(0))


@dataclass
class _Course:
    """What a photon remembers."""

    entry: _End
    exit: _End
    has_turned: mi.Bool
    scatterings: mi.UInt32
    weight: mi.Float
    # The index times the chord between the way into the only scattering and the way out; and the interfaces met
    # before it less those after. Where both are 0 the path is its own reversed twin.
    retrace: mi.Float
    imbalance: mi.Int32
    terms: mi.UInt32
    history: History | None


class Tracer:
    def __init__(self, problem: Problem, flight: Flight, scattering: Scattering, launchers: Endpoints, layout: Layout):
        self._settings, self._layout = problem.settings, layout
        self._flight, self._scattering = flight, scattering
        self._rough = RoughFaces(problem.boundary, flight) if problem.boundary.is_rough else None
        self.rays, self._waves = FreeRays(launchers, problem), Waves(launchers, problem)
        self._launchers = dr.opaque(mi.UInt32, len(launchers))
        self._launch_width = dr.opaque(mi.Float64, layout.launch_width)
        self._reception = Reception(problem, layout)
        self.still_kind = len(scattering.types)  # a rough surface

    def trace(self, photons: range, seed: int, note_cut: Callable[[int], None]) -> Iterator[Received]:
        parts = -(-len(photons) // tuning.PHOTONS_IN_MEMORY)
        step = -(-len(photons) // parts)
        for start in range(photons.start, photons.stop, step):
            size = min(step, photons.stop - start)
            table = _empty_turns(2 * size, self._settings.keeps_history)
            counts, cut = self._run(stream(seed, PHOTON_STREAM, start, count_up(size)), table)
            dr.eval(counts, cut, table)
            note_cut(int(np.count_nonzero(cut.numpy())))
            found = np.flatnonzero(counts.numpy())
            if len(found):
                rows = upload(mi.UInt32, (2 * found[:, None] + (0, 1)).ravel())
                turns = take(table, rows)
                turns.weight *= mi.Float(take(counts, rows >> 1))
                dr.eval(turns)
                del table
                yield Received(turns, start + found)

    def rerun(self, received: Received, seed: int, listener: Listener) -> None:
        """Both rows of a term are marked at its last turn. What comes before its first is the leg's."""
        first, steps = int(received.photons[0]), download(received.turns.tickets.z, 2 * len(received.photons))[1::2]
        replay = Replay(listener, np.repeat(received.photons - first, 2), np.repeat(steps, 2))
        dr.eval(self._run(stream(seed, PHOTON_STREAM, first, upload(mi.UInt32, replay.walks)), None, replay))

    def _run(self, rng: mi.PCG32, table: Turn | None, replay: Replay | None = None) -> tuple[mi.UInt32, mi.Bool]:
        """Returns how often each photon was received, and whether it was ended by force."""
        settings, caster = self._settings, self._flight.caster
        launcher = rng.next_uint32() % self._launchers
        origin, ray, weight = self.rays.draw(launcher, rng)
        jittered, first_row = self._jittered(ray, rng), 2 * count_up(dr.width(launcher))
        deepest = settings.max_depth if 0 < settings.max_depth < LONGEST_WALK else LONGEST_WALK

        def advance(
            active: mi.Bool, photon: Photon, rng: mi.PCG32, course: _Course, progress: Progress | None
        ) -> tuple:
            move = self._flight.move(photon, active)
            turns = move.remains & (move.collided | caster.refracts(move.hit))
            begins, had_turned = turns & ~course.has_turned, course.has_turned
            # The launch is spread over its cone at the first turn, so that the light falls where it should.
            incoming = dr.select(begins, mi.Vector3f(jittered), photon.direction)
            moved, kind, scatters, share = self._turn(photon, move, incoming, rng)
            course = self._remember(course, photon, move, moved, incoming, kind, begins, turns, scatters, share)
            goes_on = move.remains & (share > 0) & (course.scatterings <= deepest)

            depth = course.exit.depth * mi.Float(caster.index[moved.region])
            counts = goes_on & turns & (course.scatterings >= settings.min_depth)
            chance = self._reception.chance(moved.position, moved.direction, moved.region, depth, counts)
            ticket, phase = rng.next_float32(), rng.next_float32()
            course.terms += dr.select(ticket < chance, 1, 0)
            replaces = ticket * mi.Float(dr.maximum(course.terms, 1)) < chance
            if table is not None:
                rows = self._rows(course, moved.direction, launcher, ray, jittered, phase, chance)
                for side, turn in enumerate(rows):
                    for column, value in zip(columns_of(table), columns_of(turn), strict=True):
                        dr.scatter(column, value, first_row + side, replaces)
            if replay is not None and progress is not None:
                site, collided = (move.hit.before, move.position, kind), goes_on & move.collided
                progress = replay.flown(progress, move.hit.before, photon.position, move.position, goes_on & had_turned)
                progress = replay.heard(progress, Collision(*site), collided)
                progress = replay.heard(progress, Deflection(*site, incoming, moved.direction), collided)
                progress = replay.passed(progress, course.terms, ticket < chance)
                goes_on &= ~progress.is_over
            moved.budget = dr.select(move.collided, free_path(rng), moved.budget)
            return goes_on & self._flight.may_meet_more(moved), moved, rng, course, progress

        photon = Photon(origin, mi.Vector3f(ray), mi.Vector3f(0), mi.UInt32(0), free_path(rng), mi.UInt32(0))
        history = History(*(mi.Float64(0) for _ in range(3))) if settings.keeps_history else None
        course = _Course(
            entry=_End.blank(),
            exit=_End.blank(),
            has_turned=mi.Bool(False),
            scatterings=mi.UInt32(0),
            weight=mi.Float(weight),
            retrace=mi.Float(0),
            imbalance=mi.Int32(0),
            terms=mi.UInt32(0),
            history=history,
        )
        progress = None if replay is None else replay.begin(count_up(dr.width(launcher)))
        state = (dr.ones(mi.Bool, dr.width(launcher)), photon, rng, course, progress)
        _, photon, _, course, _ = dr.while_loop(state, lambda active, *_: active, advance, label="photon")
        return course.terms, (photon.crossings >= MOST_CROSSINGS) | (course.scatterings > LONGEST_WALK)

    def _turn(
        self, photon: Photon, move: Move, incoming: mi.Vector3f, rng: mi.PCG32
    ) -> tuple[Photon, mi.UInt32, mi.Bool, mi.Float]:
        """The photon afterwards, the particle's kind, whether it scattered, and the share of its power left."""
        flight, hit, direction = self._flight, move.hit, dr.normalize(mi.Vector3d(incoming))
        bends = ~move.collided & flight.caster.refracts(hit)
        ticket = rng.next_float32()
        onward, reflected = flight.cross(hit, move.position, direction, ticket)
        share = dr.select(move.collided, ticket < flight.media.albedo(hit.before, move.position), True)
        share = dr.select(share & (~bends | (dr.dot(direction, hit.normal) > 0)), mi.Float(1), 0)
        kind, scatters = self._scattering.draw_type(hit.before, move.position, rng.next_float32()), move.collided
        if self._rough is not None:
            is_rough = bends & self._rough.includes(hit.face)
            *rough, unshadowed = self._rough.cross(hit, move.position, direction, ticket, rng)
            onward, reflected = dr.select(is_rough, tuple(rough), (onward, reflected))
            share *= dr.select(is_rough, unshadowed, 1)
            scatters = scatters | is_rough
        turned = self._scattering.turn(kind, incoming, rng)
        outgoing = dr.select(move.collided, turned, dr.select(bends, mi.Vector3f(onward), incoming))
        kind = dr.select(move.collided, kind, self.still_kind)
        return move.leaving(photon, outgoing, reflected & bends), kind, scatters & move.remains, share

    def _remember(
        self,
        course: _Course,
        photon: Photon,
        move: Move,
        moved: Photon,
        incoming: mi.Vector3f,
        kind: mi.UInt32,
        begins: mi.Bool,
        turns: mi.Bool,
        scatters: mi.Bool,
        share: mi.Float,
    ) -> _Course:
        index = self._flight.caster.index[move.hit.before]
        length = dr.select(course.has_turned, dr.norm(moved.position - photon.position), 0)
        depth, is_fresh = mi.Float(length / index), course.scatterings == 0
        entry = replace(
            course.entry,
            kind=dr.select(is_fresh & scatters, kind, course.entry.kind),
            depth=course.entry.depth + dr.select(is_fresh, depth, 0),
        )
        entry.position, entry.lift, entry.region = dr.select(
            begins,
            (moved.position, dr.select(move.collided, 0, -move.hit.lift), move.hit.before),
            (entry.position, entry.lift, entry.region),
        )
        kind_before, depth = course.exit.kind, dr.select(scatters, 0, course.exit.depth + depth)
        history = course.history
        if history is not None:
            turn = dr.select(move.collided, mi.Vector3d(incoming) - mi.Vector3d(moved.direction), 0) * index
            particle, motions = dr.select(move.collided, kind, 0), self._scattering.motions
            history = History(
                history.length + self._flight.group_index[move.hit.before] * length,
                history.drift + dr.dot(turn, motions.velocity(particle, move.position)),
                history.diffusion + dr.squared_norm(turn) * motions.diffusion(particle, move.position),
            )
        return _Course(
            entry=entry,
            exit=_End(moved.position, moved.lift, moved.region, dr.select(scatters, kind, kind_before), depth),
            has_turned=course.has_turned | turns,
            scatterings=course.scatterings + dr.select(scatters, 1, 0),
            weight=course.weight * share,
            retrace=dr.select(scatters, dr.norm(incoming + moved.direction) * mi.Float(index), course.retrace),
            imbalance=course.imbalance + dr.select(turns & ~scatters, dr.select(is_fresh, mi.Int32(1), -1), 0),
            terms=course.terms,
            history=history,
        )

    def _rows(
        self,
        course: _Course,
        onward: mi.Vector3f,
        launcher: mi.UInt32,
        ray: mi.Vector3d,
        jittered: mi.Vector3d,
        phase: mi.Float,
        chance: mi.Float,
    ) -> tuple[Turn, Turn]:
        index = self._flight.caster.index

        def row(end: _End, arrival: mi.Vector3f, stray: mi.Vector3f) -> Turn:
            blank = History(*(mi.Float64(0) for _ in range(3))) if course.history else None
            depth = end.depth * mi.Float(index[end.region])
            vertex = (end.position, arrival, end.region, end.kind, mi.Vector3f(0), mi.UInt32(0), mi.Float(0))
            return Turn(*vertex, history=blank, lift=end.lift, apparent_depth=depth, stray=stray)

        stray = -ray - self._waves.at(launcher, course.entry.position).direction
        entry = row(course.entry, mi.Vector3f(dr.normalize(-jittered - stray)), mi.Vector3f(stray))
        exit_ = row(course.exit, onward, mi.Vector3f(0))
        first, second = (exit_, entry) if self._layout.from_views else (entry, exit_)
        may_retrace = (course.scatterings == 1) & (course.imbalance == 0)
        second.tickets = mi.Vector3f(phase, dr.select(may_retrace, course.retrace, dr.inf), mi.Float(course.terms))
        second.weight = course.weight / chance
        if course.history is not None:
            # The legs begin at the particles' images.
            in_legs = sum(index[turn.region] * mi.Float64(turn.apparent_depth) for turn in (first, second))
            second.history = replace(course.history, length=course.history.length - in_legs)
        return first, second

    def _jittered(self, direction: mi.Vector3d, rng: mi.PCG32) -> mi.Vector3d:
        if self._settings.dimension == 2:
            return rotate_in_plane(direction, mi.Float64(rng.next_float32_normal()) * self._launch_width)
        return tilted(direction, mi.Float64(free_path(rng)) * self._launch_width**2, rng.next_float64())


def _empty_turns(size: int, has_history: bool) -> Turn:
    lift, depth, stray = (dr.empty(kind, size) for kind in (mi.Vector3f, mi.Float, mi.Vector3f))
    return Turn(**vars(empty_table(size, has_history)), lift=lift, apparent_depth=depth, stray=stray)
