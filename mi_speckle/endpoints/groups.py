"""Sources of different kinds in one scene, such as a wavefront beside a plane wave, or a fibre beside a beam."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import groupby
from typing import Any, cast

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column
from mi_speckle.calibration.leg_pilots import choose_order
from mi_speckle.endpoints.beam.axes import BeamAxes, joined_axes
from mi_speckle.endpoints.plain_sources import PlainSources
from mi_speckle.estimators.photons.cone_legs import cone_legs
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.legs.choice import source_legs
from mi_speckle.legs.interface import Legs, Sites, Visit, only_where
from mi_speckle.legs.perturbation import Perturbation, perturbed
from mi_speckle.paths.free_waves import Rays, rays_of
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Launchers, Source, by_group
from mi_speckle.run.flaws import warn_of_limits
from mi_speckle.terms.connections import Connector


@dataclass(frozen=True, kw_only=True)
class SourceGroups(BeamAxes, Source):
    """A list of groups, each of one kind. Every hook asks each group and joins the answers.

    Attributes:
        parts: The groups, whole.
        owner: Each row's group.
        place: Each row's number within its group.
    """

    parts: tuple[Source, ...]
    owner: Array
    place: Array

    follows_its_vector = False

    @staticmethod
    def holding(parts: Sequence[Source]) -> SourceGroups:
        parts = [group for part in parts for _, group in part.groups]
        owner = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        place = np.concatenate([np.arange(len(part)) for part in parts])
        return SourceGroups(**vars(joined_axes(parts)), parts=tuple(parts), owner=owner, place=place)

    @property
    def groups(self) -> list[tuple[Array, Source]]:
        runs = np.split(np.arange(len(self)), 1 + np.flatnonzero(np.diff(self.owner)))
        if np.array_equal(self.place, np.concatenate([np.arange(len(part)) for part in self.parts])):
            return list(zip(runs, self.parts, strict=True))
        return [(rows, self.parts[self.owner[rows[0]]].take(self.place[rows])) for rows in runs]

    def take(self, rows: Array | slice) -> SourceGroups:
        return replace(super().take(rows), owner=self.owner[rows], place=self.place[rows])

    def in_scene(self, boundary: Boundary, settings: Settings) -> SourceGroups:
        return self.holding([group.in_scene(boundary, settings) for _, group in self.groups])

    @property
    def fingerprint_items(self) -> tuple[Any, ...]:
        return tuple(item for _, group in self.groups for item in ("group", *group.fingerprint_items))

    @property
    def centres(self) -> Array:
        return self.focus

    @property
    def leg_count(self) -> int:
        """Kernels take every row through the legs of every group."""
        return len(self) * sum(part.leg_count // len(part) for part in self.parts)

    @property
    def emitters(self) -> Source:
        return self.holding([group.emitters for _, group in self.groups])

    def obstacles(self, boundary: Boundary) -> dict[str, str]:
        return {name: reason for part in self.parts for name, reason in part.obstacles(boundary).items()}

    def launchers(self, boundary: Boundary, settings: Settings) -> Launchers:
        found = [(rows, group.launchers(boundary, settings)) for rows, group in self.groups]
        ends = joined_axes([launchers.ends for _, launchers in found])
        return Launchers(ends, np.concatenate([rows[launchers.sources] for rows, launchers in found]))

    def mode_areas(self, settings: Settings) -> Array:
        return np.concatenate([group.mode_areas(settings) for _, group in self.groups])

    def variables(self) -> dict[str, Any]:
        return {"source_waist": self.waist, "source_focus": self.focus}

    def describe(self, settings: Settings, order: Any) -> str:
        return "\n".join(
            part.describe(settings, own) for part, own in zip(self.parts, by_group(order, self.parts), strict=True)
        )


def grouped_sources(emitters: Sequence[Source]) -> Source:
    """Several emitters as one list. Neighbours of one family become one group, which has the richest kind of them."""
    runs = [list(run) for _, run in groupby(emitters, lambda emitter: emitter.family or id(emitter))]
    groups = [run[0] if len(run) == 1 else max(run, key=lambda part: len(fields(part))).joined(run) for run in runs]
    return groups[0] if len(groups) == 1 else SourceGroups.holding(groups)


@source_legs.register(SourceGroups)
def _legs(sources: SourceGroups, problem: Problem, effort: int, order: Any) -> Legs:
    problems = problem.built(_apart)
    parts = [source_legs(p.sources, p, effort, own) for p, own in zip(problems, by_group(order, problems), strict=True)]
    return JoinedLegs(parts, sources.owner, sources.place)


@cone_legs.register(SourceGroups)
def _cone_legs(sources: SourceGroups, problem: Problem, width: float) -> Legs:
    parts = [cone_legs(part.reversed(), problem, width) for part in sources.parts]
    return JoinedLegs(parts, sources.owner, sources.place)


@choose_order.register(SourceGroups)
def _order(sources: SourceGroups, legs: JoinedLegs, starts: Connector, weights: Array) -> Any:
    return tuple(choose_order(*own, starts, weights) for own in zip(sources.parts, legs.parts, strict=True))


@warn_of_limits.register(SourceGroups)
def _warn_of_limits(sources: SourceGroups, problem: Problem) -> None:
    for part in problem.built(_apart):
        warn_of_limits(part.sources, part)


def _apart(problem: Problem) -> list[Problem]:
    """The problem with each group of its sources alone. For ``problem.built``."""
    assert isinstance(problem.sources, SourceGroups)
    return [problem.with_ends(problem.settings, part, problem.views) for part in problem.sources.parts]


@dataclass(eq=False)
class JoinedLegs:
    parts: list[Legs]
    owner: Array
    place: Array

    def __post_init__(self) -> None:
        self.size, self.load = len(self.owner), sum(legs.load for legs in self.parts)
        self.most_legs = max(legs.most_legs for legs in self.parts)

    def subset(self, rows: Array) -> Legs:
        return JoinedLegs(self.parts, self.owner[rows], self.place[rows])

    def perturbed(self, perturbation: Perturbation) -> Legs:
        return replace(self, parts=[perturbed(legs, perturbation) for legs in self.parts])

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        owner, place = (Column(mi.UInt32, part)[endpoint] for part in (self.owner, self.place))
        for number, legs in enumerate(self.parts):
            state = legs.fold(
                sites, row, dr.select(owner == number, place, 0), only_where(owner == number, visit), state
            )
        return state


@rays_of.register(SourceGroups)
class _JoinedRays:
    def __init__(self, sources: SourceGroups, problem: Problem):
        self._parts = [rays_of(part, problem) for part in sources.parts]
        self._owner, self._place = Column(mi.UInt32, sources.owner), Column(mi.UInt32, sources.place)
        self.powers = np.array(
            [self._parts[n].powers[row] for n, row in zip(sources.owner, sources.place, strict=True)]
        )

    def draw(self, source: mi.UInt32, rng: mi.PCG32) -> tuple[mi.Vector3d, mi.Vector3d, mi.Float]:
        return self._of_owner(source, lambda rays, row: rays.draw(row, rng))

    def path_at(self, source: mi.UInt32, origin: mi.Vector3d, direction: mi.Vector3d) -> mi.Float64:
        return self._of_owner(source, lambda rays, row: rays.path_at(row, origin, direction))

    def _of_owner(self, source: mi.UInt32, ask: Callable[[Rays, mi.UInt32], Any]) -> Any:
        answer = None
        for number, rays in enumerate(self._parts):
            is_own = self._owner[source] == number
            own = ask(rays, dr.select(is_own, self._place[source], 0))
            answer = own if answer is None else dr.select(is_own, own, answer)
        return answer


def beams_apart(sources: BeamAxes) -> SourceGroups:
    """A list of beams, plane waves and points, with the beams in groups of their own."""
    runs = np.split(np.arange(len(sources)), 1 + np.flatnonzero(np.diff(sources.waist > 0)))
    plain = PlainSources(sources.vectors, sources.is_point, sources.amplitude)
    return SourceGroups.holding(
        [cast(Source, sources if sources.waist[rows[0]] else plain).take(rows) for rows in runs]
    )
