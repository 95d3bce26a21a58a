"""Analog photons, and the table of their turns that are received.

A photon's random numbers depend on the seed and its own number alone. It is seldom received more than once, so it has
room for one term: of several it keeps one at random, which then counts for all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, choose, count_up, download, put, take, upload
from mi_speckle.estimators.photons.cone_legs import Turn
from mi_speckle.estimators.photons.layout import Layout
from mi_speckle.estimators.photons.reception import Reception
from mi_speckle.media.phase_functions import rotate_in_plane
from mi_speckle.paths.flight import MOST_CROSSINGS, Move, Photon, free_path
from mi_speckle.paths.free_waves import Waves, rays_of
from mi_speckle.paths.launcher import tilted
from mi_speckle.paths.replay import Collision, Deflection, Listener, Replay
from mi_speckle.paths.stepper import History, Stepper, lengthened
from mi_speckle.paths.walk import LONGEST_WALK, PHOTON_STREAM, empty_table, stream
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem


@dataclass
class Received:
    """Each term has two rows: its end towards the sources, then that towards the views.

    The second has the history, and as its ``uniforms`` a random phase, the path's ``retrace``, and how often the
    photon had been received by then.
    """

    turns: Turn
    photons: Array  # by term


@dataclass
class _End:
    position: mi.Vector3d
    ray_offset: mi.Vector3f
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

    @staticmethod
    def at_launch(weight: mi.Float) -> _Course:
        counts = {"scatterings": mi.UInt32(0), "imbalance": mi.Int32(0), "terms": mi.UInt32(0)}
        return _Course(
            _End.blank(), _End.blank(), mi.Bool(False), weight=mi.Float(weight), retrace=mi.Float(0), **counts
        )


class Tracer:
    def __init__(self, problem: Problem, launchers: Endpoints, layout: Layout):
        self._settings, self._layout = problem.settings, layout
        self._stepper = problem.built(Stepper)
        self._flight = self._stepper.flight
        self.rays, self._waves = rays_of(launchers.reversed(), problem), Waves(launchers, problem)
        self._launchers = dr.opaque(mi.UInt32, len(launchers))
        self._launch_width = dr.opaque(mi.Float64, layout.launch_width)
        self._reception = Reception(problem, layout)
        self.still_kind = len(self._stepper.scattering.types)  # a rough surface

    def trace(self, photons: range, seed: int, note_cut: Callable[[int], None]) -> Iterator[Received]:
        parts = -(-len(photons) // tuning.PHOTONS_IN_MEMORY)
        step = -(-len(photons) // parts)
        for start in range(photons.start, photons.stop, step):
            size = min(step, photons.stop - start)
            table = _empty_turns(2 * size, self._stepper.new_history() if self._settings.keeps_history else None)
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
        first, steps = int(received.photons[0]), download(received.turns.uniforms.z, 2 * len(received.photons))[1::2]
        replay = Replay(listener, np.repeat(received.photons - first, 2), np.repeat(steps, 2))
        dr.eval(self._run(stream(seed, PHOTON_STREAM, first, upload(mi.UInt32, replay.walks)), None, replay))

    @dr.syntax
    def _run(self, rng: mi.PCG32, table: Turn | None, replay: Any = None) -> tuple[mi.UInt32, mi.Bool]:
        """Returns how often each photon was received, and whether it was ended by force."""
        settings, stepper, flight = self._settings, self._stepper, self._flight
        launcher = rng.next_uint32() % self._launchers
        origin, ray, weight = self.rays.draw(launcher, rng)
        jittered, lane = self._jittered(ray, rng), count_up(dr.width(launcher))
        deepest = settings.max_depth if 0 < settings.max_depth < LONGEST_WALK else LONGEST_WALK

        def store(rows: tuple[Turn, Turn], active: mi.Bool) -> None:
            for side, turn in enumerate(rows):
                put(table, turn, 2 * lane + side, active)

        photon = Photon(origin, mi.Vector3f(ray), mi.Vector3f(0), mi.UInt32(0), free_path(rng), mi.UInt32(0))
        course, history = _Course.at_launch(weight), stepper.new_history()
        active, progress = dr.ones(mi.Bool, dr.width(lane)), None if replay is None else replay.begin(lane)

        while dr.hint(active, label="photon"):
            # Sample the distance to the next collision, or else go to the next face.
            move, had_turned = flight.move(photon, active), mi.Bool(course.has_turned)
            history = choose(had_turned, stepper.fly(photon, move, history), history)
            turns = move.remains & (move.collided | flight.caster.refracts(move.hit))

            # Scatter, or cross the face. The launch is spread over its cone only here, so it falls where it should.
            incoming = dr.select(turns & ~had_turned, mi.Vector3f(jittered), photon.direction)
            moved, kind, scatters, share, history = self._turn(replace(photon, direction=incoming), move, history, rng)
            course = self._remember(course, photon, move, moved, incoming, kind, turns, scatters, share)
            goes_on = move.remains & (share > 0) & (course.scatterings <= deepest)

            # If the new direction lies in the cone of a view, the path so far is a term.
            depth = course.exit.depth * mi.Float(flight.caster.index[moved.region])
            counts = goes_on & turns & (course.scatterings >= self._settings.min_depth)
            chance = self._reception.chance(moved.position, moved.direction, moved.region, depth, counts)
            sample, phase = rng.next_float32(), rng.next_float32()
            course.terms += dr.select(sample < chance, 1, 0)
            replaces = sample * mi.Float(dr.maximum(course.terms, 1)) < chance
            store(self._rows(course, moved.direction, launcher, ray, jittered, phase, chance, history), replaces)

            if dr.hint(replay is not None, mode="scalar"):
                site, collided = (move.hit.before, move.position, kind), goes_on & move.collided
                progress = replay.flown(progress, move.hit.before, photon.position, move.position, goes_on & had_turned)
                progress = replay.heard(progress, Collision(*site), collided)
                progress = replay.heard(progress, Deflection(*site, incoming, moved.direction), collided)
                progress = replay.passed(progress, course.terms, sample < chance)
                goes_on &= ~progress.is_over
            photon = replace(moved, depth_left=dr.select(move.collided, free_path(rng), moved.depth_left))
            active = goes_on & flight.may_meet_more(photon)

        return course.terms, (photon.crossings >= MOST_CROSSINGS) | (course.scatterings > LONGEST_WALK)

    def _turn(
        self, photon: Photon, move: Move, history: History, rng: mi.PCG32
    ) -> tuple[Photon, mi.UInt32, mi.Bool, mi.Float, History]:
        """The photon afterwards, the particle's kind, whether it scattered, its throughput, and its history."""
        stepper, hit, sample = self._stepper, move.hit, rng.next_float32()
        kind = stepper.scattering.draw_type(hit.before, move.position, rng.next_float32())
        crossing = stepper.cross(photon, move, sample, rng)
        at_particle = replace(photon, position=move.position, region=hit.before)
        scattered, _, turned = stepper.scatter(at_particle, kind, history, rng)
        # A jittered launch may miss the face that its own ray has met.
        passes = ~self._flight.caster.refracts(hit) | (dr.dot(mi.Vector3d(photon.direction), hit.normal) > 0)
        survives = dr.select(move.collided, sample < self._flight.media.albedo(hit.before, move.position), passes)
        return (
            move.leaving(photon, dr.select(move.collided, scattered, crossing.direction), crossing.is_reflected),
            dr.select(move.collided, kind, self.still_kind),
            (move.collided | crossing.is_scattered) & move.remains,
            dr.select(survives, crossing.throughput, 0),
            choose(move.collided, turned, history),
        )

    def _remember(
        self,
        course: _Course,
        photon: Photon,
        move: Move,
        moved: Photon,
        incoming: mi.Vector3f,
        kind: mi.UInt32,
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
        entry.position, entry.ray_offset, entry.region = dr.select(
            turns & ~course.has_turned,
            (moved.position, dr.select(move.collided, 0, -move.hit.ray_offset), move.hit.before),
            (entry.position, entry.ray_offset, entry.region),
        )
        kind_before, depth = course.exit.kind, dr.select(scatters, 0, course.exit.depth + depth)
        return _Course(
            entry=entry,
            exit=_End(moved.position, moved.ray_offset, moved.region, dr.select(scatters, kind, kind_before), depth),
            has_turned=course.has_turned | turns,
            scatterings=course.scatterings + dr.select(scatters, 1, 0),
            weight=course.weight * share,
            retrace=dr.select(scatters, dr.norm(incoming + moved.direction) * mi.Float(index), course.retrace),
            imbalance=course.imbalance + dr.select(turns & ~scatters, dr.select(is_fresh, mi.Int32(1), -1), 0),
            terms=course.terms,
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
        history: History,
    ) -> tuple[Turn, Turn]:
        index = self._flight.caster.index

        def row(end: _End, arrival: mi.Vector3f, stray: mi.Vector3f) -> Turn:
            depth = end.depth * mi.Float(index[end.region])
            vertex = (end.position, arrival, end.region, end.kind, mi.Vector3f(0), mi.UInt32(0), mi.Float(0))
            return Turn(
                *vertex,
                history=self._stepper.new_history(),
                ray_offset=end.ray_offset,
                apparent_depth=depth,
                stray=stray,
            )

        stray = -ray - self._waves.at(launcher, course.entry.position).direction
        entry = row(course.entry, mi.Vector3f(dr.normalize(-jittered - stray)), mi.Vector3f(stray))
        exit_ = row(course.exit, onward, mi.Vector3f(0))
        first, second = (exit_, entry) if self._layout.from_views else (entry, exit_)
        may_retrace = (course.scatterings == 1) & (course.imbalance == 0)
        second.uniforms = mi.Vector3f(phase, dr.select(may_retrace, course.retrace, dr.inf), mi.Float(course.terms))
        second.weight = course.weight / chance
        # The legs begin at the particles' images.
        in_legs = sum(index[turn.region] * mi.Float64(turn.apparent_depth) for turn in (first, second))
        second.history = lengthened(history, -in_legs)
        return first, second

    def _jittered(self, direction: mi.Vector3d, rng: mi.PCG32) -> mi.Vector3d:
        if self._settings.dimension == 2:
            return rotate_in_plane(direction, mi.Float64(rng.next_float32_normal()) * self._launch_width)
        return tilted(direction, mi.Float64(free_path(rng)) * self._launch_width**2, rng.next_float64())


def _empty_turns(size: int, history: History | None) -> Turn:
    ray_offset, depth, stray = (dr.empty(kind, size) for kind in (mi.Vector3f, mi.Float, mi.Vector3f))
    return Turn(**vars(empty_table(size, history)), ray_offset=ray_offset, apparent_depth=depth, stray=stray)
