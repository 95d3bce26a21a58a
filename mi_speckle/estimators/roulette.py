"""Russian roulette on terms that add next to nothing, before their many legs are traced.

A term is kept with a probability that follows its power at a few probe endpoints, and is then boosted to make
up for the others. No probability is 0, so the result is unbiased however badly the probes choose.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, Column, count_up, download, power, split_lanes, take, upload
from mi_speckle.legs.interface import AlteredLegs, Leg, Legs
from mi_speckle.paths.launcher import Launcher
from mi_speckle.paths.walk import Vertex, Walks
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings
from mi_speckle.terms.connections import Connector
from mi_speckle.terms.factors import parts_of
from mi_speckle.terms.imaging import grains_within

# Gives the density of each vertex as a walk's start: with its direction, and without..
Densities = Callable[[Connector], tuple[Any, Any]]


@dataclass(frozen=True)
class Thresholds:
    """The parameters of Russian roulette, as a pilot run has measured them."""

    sources: tuple[int, ...]  # the probes' rows; none in a confocal scan, where each walk has probes of its own
    views: tuple[int, ...]  # none where the views are the sources, reversed
    floor: float = 0.0  # a level of light that stands for the walks which begin uniformly
    inverses: tuple[float, ...] = ()  # for each probe view, 1 / the power above which every term is kept
    single_share: float = 1.0  # a factor on the chances of single scattering
    # With ``blurs``: the largest chance / sharpness, for vertices that the camera's axial leg finds and for others.
    caps: tuple[float, ...] = (1e30, 1e30)


class Roulette:
    """Drops weak terms at random, and raises the weights of those that survive."""

    def __init__(
        self,
        sources: Legs,
        views: Legs,
        connector: Callable[[Vertex], Connector],
        problem: Problem,
        densities: Densities | None,
        thresholds: Thresholds,
        blurs: Callable[[Connector], Array] | None = None,
    ):
        """Without ``densities``, the density of the walks' starts is taken as the light of the probe sources.

        ``blurs`` gives the part of an image over which each vertex spreads its light, and so its noise.
        """
        self._blurs = blurs
        self._sources, self._views, self._connector, self._densities = sources, views, connector, densities
        self._min_depth, self._thresholds = problem.settings.min_depth, thresholds
        self._harshness = problem.views.harshness if problem.settings.is_field else 1.0
        self._harshness *= 1 if blurs is None else tuning.PEAK_HARSHNESS
        self._least_chance = tuning.LEAST_CHANCE / self._harshness
        if _has_echoes(problem.settings):
            self._harshness *= tuning.LENIENCY_FOR_ECHOES
        self._single_share = dr.opaque(mi.Float, thresholds.single_share)
        self._floor = dr.opaque(mi.Float, thresholds.floor)
        self._caps = [dr.opaque(mi.Float, cap) for cap in thresholds.caps]
        self._inverse_thresholds = Column(mi.Float, thresholds.inverses or [1e30] * views.size)

    def measure(self, pilot: list[Walks]) -> Thresholds:
        lights = [self._light(walks).numpy()[walks.first_rows] for walks in pilot]
        floor = 1e-3 * float(np.mean(np.concatenate(lights or [[0]]))) + 1e-30
        self._floor, moments = dr.opaque(mi.Float, floor), np.zeros((2, self._views.size))
        all_powers, all_sharpness = [], [self._sharpness(walks) for walks in pilot]
        for walks, sharpness in zip(pilot, all_sharpness, strict=True):
            powers = self._powers(walks, _first_rows(walks)).numpy().reshape(walks.size, -1).astype(float)
            strengths = powers * sharpness[:, None]
            moments += [strengths.sum(axis=0), np.square(strengths).sum(axis=0)]
            all_powers.append(powers)
        # Where the pilot saw no light, everything is kept.
        scale = np.maximum(self._harshness * tuning.WEAK_TERM * moments[1], 1e-300)
        inverses = np.where(moments[1] > 0, moments[0] / scale, 1e30)
        thresholds = replace(self._thresholds, floor=floor, inverses=tuple(np.minimum(inverses, 1e30).tolist()))
        if self._blurs is None or not moments[1].all():
            return thresholds
        chances, is_seen = (np.concatenate(all_powers) * inverses).max(axis=1), np.concatenate(all_sharpness) < 1
        return replace(thresholds, caps=(_cap(chances[is_seen]), _cap(chances[~is_seen])))

    def prune(self, walks: Walks) -> Walks | None:
        factor, most, first = mi.Float(1), mi.Float(1), _first_rows(walks)
        if self._blurs is not None:
            # One leg tells that most vertices have little chance, which spares them the probes' legs too.
            factor, (seen, unseen) = upload(mi.Float, self._sharpness(walks)), self._caps
            most = dr.clip(factor * dr.select(factor < 1, seen, unseen), self._least_chance, 1)
            screened, rows = _survivors(walks, first, walks.vertices.uniforms.z < most, mi.Float(1))
            if screened is None:
                return None
            walks, (factor, most) = screened, take([factor, most], rows)
            first = upload(mi.UInt32, np.repeat(walks.first_rows, walks.lengths))
        vertices, probes = walks.vertices, self._views.size
        row, probe = split_lanes(walks.size, probes)
        strengths = self._powers(walks, first) * take(factor, row) * self._inverse_thresholds[probe]
        strength = dr.maximum(dr.block_reduce(dr.ReduceOp.Max, strengths, probes), self._least_chance)
        chance = dr.minimum(strength * dr.select(vertices.depth == 1, self._single_share, 1), most)
        survives = vertices.uniforms.z < chance
        return _survivors(walks, first, survives, dr.select(survives, 1 / chance, 0))[0]

    def _light(self, walks: Walks) -> mi.Float:
        amplitudes = self._connector(walks.vertices).connect(self._sources).amplitudes
        light = dr.block_sum(power(amplitudes), self._sources.size)
        dr.eval(light)
        return light

    def _sharpness(self, walks: Walks) -> Array:
        """For each term, the factor f for which (f x power)^2 is the term's contribution to the noise."""
        if self._blurs is None:
            return np.ones(walks.size)
        return grains_within(self._blurs(self._connector(walks.vertices))) ** -0.5

    def _powers(self, walks: Walks, first_rows: mi.UInt32) -> mi.Float:
        """The approximate power of each term, in lanes of vertices x probe views."""
        connector, sources, probes = self._connector(walks.vertices), self._sources.size, self._views.size
        light, seen = self._light(walks), power(connector.connect(self._views).amplitudes)
        starts = None if self._densities is None else [mi.Float(part) for part in self._densities(connector)]
        start = light + self._floor / 2 if starts is None else starts[0]
        dr.eval(seen, starts)
        row, probe = split_lanes(connector.size, probes)
        depth, start_row = take([walks.vertices.depth, first_rows], row)
        parts = parts_of(row, start_row, 1, 1)
        powers = sum(take(light, part.source_row) * take(seen, part.view_row * probes + probe) for part in parts)
        powers /= take(start, start_row) + take(start, row)
        weight = walks.vertices.weight
        # Guided branches have weights that differ from the start's.
        powers *= take(weight, row) / take(weight, start_row)
        if self._min_depth > 1:
            return dr.select(depth >= self._min_depth, powers, 0)
        first = upload(mi.UInt32, walks.first_rows)
        once = power(connector.single(first, connector.tabulate_all(first, self._sources), self._views, paired=False))
        arriving = (
            connector.irradiance(first, self._sources) + self._floor if starts is None else take(starts[1], first)
        )
        dr.eval(once, arriving, powers)
        walk, probe = split_lanes(len(walks.indices), probes)
        total = sum(take(once, (walk * sources + source) * probes + probe) for source in range(sources))
        dr.scatter(powers, total / take(arriving, walk), take(first, walk) * probes + probe)
        return powers


class ScanRoulette:
    """Russian roulette for a confocal scan.

    A term needs one beam at both its ends, so the beams at a walk's first vertex are its probes. Single scattering is
    always kept.
    """

    def __init__(
        self,
        legs: Legs,
        connector: Callable[[Vertex], Connector],
        problem: Problem,
        densities: Densities,
        thresholds: Thresholds,
    ):
        self._legs, self._connector, self._densities, self._thresholds = legs, connector, densities, thresholds
        self._leniency = tuning.LENIENCY_FOR_ECHOES**2 if _has_echoes(problem.settings) else 1

    def measure(self, pilot: list[Walks]) -> Thresholds:
        powers = np.concatenate([[0.0], *(download(self._powers(walks), walks.size) for walks in pilot)])
        threshold = self._leniency * tuning.WEAK_TERM * powers @ powers / max(powers.sum(), 1e-300)
        return replace(self._thresholds, inverses=(1 / max(float(threshold), 1e-30),))

    def prune(self, walks: Walks) -> Walks | None:
        vertices, strength = walks.vertices, self._powers(walks) * dr.opaque(mi.Float, self._thresholds.inverses[0])
        chance = dr.select(vertices.depth == 1, 1, dr.clip(strength, tuning.LEAST_CHANCE_IN_A_SCAN, 1))
        survives = vertices.uniforms.z < chance
        return _survivors(walks, _first_rows(walks), survives, dr.select(survives, 1 / chance, 0))[0]

    def _powers(self, walks: Walks) -> mi.Float:
        """For each vertex, about the power of its term of multiple scattering."""
        legs, probes, parts = self._legs, tuning.PROBED_BEAMS, []
        for rows in np.array_split(walks.first_rows, 1 + len(walks.indices) * legs.size // tuning.LEGS_IN_MEMORY):
            starts = self._connector(take(walks.vertices, upload(mi.UInt32, rows)))
            light = power(starts.connect(legs).amplitudes).numpy().reshape(len(rows), -1)
            best = np.argpartition(light, -probes, axis=1)[:, -probes:]
            density = download(self._densities(starts)[0], len(rows))
            parts.append((best, np.take_along_axis(light, best, axis=1), density))
        beams, lights, densities = (np.concatenate(column) for column in zip(*parts, strict=True))
        walk = upload(mi.UInt32, np.repeat(np.arange(len(walks.indices)), walks.lengths))
        (row, probe), connector = split_lanes(walks.size, probes), self._connector(walks.vertices)
        entry = take(walk, row) * probes + probe
        seen = power(connector.sparse_amplitudes(row, take(upload(mi.UInt32, beams), entry), legs))
        first_light = take(upload(mi.Float, lights), entry)
        overlap, light, first_light = (dr.block_sum(part, probes) for part in (seen * first_light, seen, first_light))
        # The density of a start at this end is taken to go as its light.
        density = take(upload(mi.Float, densities), walk) * (1 + light / dr.maximum(first_light, 1e-30))
        return dr.select(walks.vertices.depth > 1, walks.vertices.weight * overlap / density, 0)


def _has_echoes(settings: Settings) -> bool:
    return bool(settings.gates) or len(settings.wavelengths) > tuning.MOST_TRACED_WAVELENGTHS


def _cap(chances: Array) -> float:
    """A cap well above the chances of the terms that carry the light; no cap if the pilot saw no light."""
    if not chances.any():
        return 1e30
    return max(tuning.CAP_OVER_TYPICAL * float(chances @ chances / chances.sum()), tuning.LEAST_CHANCE)


def _first_rows(whole: Walks) -> mi.UInt32:
    """For each vertex, the row of its walk's first vertex. No vertex may have been pruned yet."""
    return count_up(whole.size) + 1 - whole.vertices.depth


def _survivors(
    walks: Walks, first_rows: mi.UInt32, survives: mi.Bool, boost: mi.Float
) -> tuple[Walks | None, mi.UInt32]:
    """The walks with only their surviving vertices, or None; and the rows that were kept.

    A walk's first vertex is kept whenever a later term needs it, even if the first vertex's term does not survive.
    """
    needed = dr.zeros(mi.Bool, walks.size)
    dr.scatter(needed, True, first_rows, survives)
    dr.eval(needed, survives, boost)
    rows = dr.compress(needed | survives)
    if not dr.width(rows):
        return None, rows
    kept = take(replace(walks.vertices, weight=walks.vertices.weight * boost), rows)
    alive = take(needed, upload(mi.UInt32, walks.first_rows))
    dr.eval(kept, alive)
    lengths = np.diff(np.flatnonzero(kept.depth.numpy() == 1), append=dr.width(rows))
    indices = walks.indices[download(alive, len(walks.indices))]
    return replace(walks, vertices=kept, indices=indices, lengths=lengths), rows


class EnvelopeLegs(AlteredLegs):
    """Legs whose power follows their source's launch density, so that a beam covers particles that drift into it."""

    def __init__(self, legs: Legs, launcher: Launcher, rows: Array):
        """``rows`` are the endpoints' numbers in the launcher."""
        super().__init__(legs)
        self._launcher, self._rows, self._row = launcher, rows, Column(mi.UInt32, rows)

    def subset(self, rows: Array) -> Legs:
        return EnvelopeLegs(self._legs.subset(rows), self._launcher, self._rows[rows])

    def altered(self, leg: Leg, row: mi.UInt32, endpoint: mi.UInt32) -> Leg:
        return replace(leg, value=leg.value * dr.sqrt(self._launcher.concentration(self._row[endpoint], leg.exit)))
