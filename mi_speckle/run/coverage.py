"""Finds the (source, view) pairs that the walks have not really sampled.

A standard error reflects only the terms that have occurred. If the strongest terms are too rare to have occurred, the
estimate can be far too low and yet look steady. So two bounds are computed from rays that each endpoint sends to their
first collisions: how strong a term can be, and the most light that such terms could bring. For distant endpoints the
second comes from diffusion theory. A pair is undersampled while the light that may be missing by chance exceeds two
standard errors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, singledispatch

import mitsuba as mi
import numpy as np
from scipy.spatial.distance import cdist

from mi_speckle.arrays import Array, download, power, spaced_indices, upload, upload_vectors
from mi_speckle.estimators.photons.cone_legs import cone_angle
from mi_speckle.estimators.photons.layout import Layout, distinct_launchers
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.free_waves import FreeRays, Rays, Waves, rays_of
from mi_speckle.paths.guiding.walker import guide_for_legs
from mi_speckle.paths.probe import emitter_of, probe, rays_each
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor

_MOST_SOURCES, _MOST_VIEWS, _RAYS, _POINTS = 16, 64, 512, 48
# The number of strong terms that may be missing by chance. Compared with two errors, this requires twenty of them.
_MISSING_TERMS = 9
_WORST_ERROR = 0.25  # beyond which the error itself is unreliable
_FEWEST_WALKS = 30  # effective ones, that reach a sensor of many modes, or a gate
_LEAST_STEPS = 3  # transport lengths between two points, for light to diffuse between them
_MOST_FRAMES = 16
_LAUNCHER_SPACING = 0.1  # radians, within which plane waves share their walks


def intensities_of(field: Array) -> Array:
    """Realizations x pairs: the intensity, averaged over some frames because speckle may darken any one frame."""
    frames = spaced_indices(field.shape[1], _MOST_FRAMES)
    return np.asarray(sum(power(field[:, frame]) for frame in frames)) / len(frames)


def has_few_walks(variance: Array, error: Array) -> Array:
    """For each value, whether it rests on too few walks, or on none, for its error to be trusted."""
    return ~(error * _FEWEST_WALKS**0.5 < variance)


@dataclass
class Sight:
    """What some views see, in the form of light that they would send out."""

    waves: Endpoints  # waves that light the places which the views see
    gain: float  # the factor on the power of those waves
    launches: Array | bool  # for each view, whether walks begin in its sight
    places: float  # the number of separate places that all the sensor's views see; they share the launches


@singledispatch
def sight_of(views: Sensor, problem: Problem, rows: Array) -> Sight:
    """Hook: the sight of some rows of a sensor with one mode in each view."""
    return Sight(views.take(rows), 1.0, np.isin(rows, views.launching_rows(problem.boundary)), views.place_count)


@singledispatch
def sees_bodies(views: Sensor, problem: Problem) -> Array:
    """Hook, for a sensor with many modes: false for each view that may well be dark."""
    return np.ones(len(views), bool)


@dataclass
class _Reach:
    """Where some endpoints' light first collides."""

    powers: Array  # for each endpoint, the power that collides
    brightnesses: Array  # for each endpoint, the median |leg|^2 at the collisions
    points: list[Array]
    regions: list[Array]


class CountedCoverage:
    """Finds the undersampled pairs of a sensor with many modes, by counting paths, whose weights are similar."""

    def __init__(self, problem: Problem):
        self._should_be_lit = np.resize(sees_bodies(problem.views, problem), problem.pair_count)

    def of_covariance(self, variance: Array, error: Array, walks: int) -> Array:
        return has_few_walks(variance, error) & (self._should_be_lit | (variance > 0))

    def walks_needed(self, variance: Array, pairs: Array) -> float:
        return 0.0  # unknown


class Coverage:
    """Finds the undersampled pairs of a sensor with one mode in each view."""

    def __init__(self, problem: Problem, layout: Layout | None = None, photons_a_walk: int = 1, guided: bool = False):
        """``layout`` is the photons' layout, or None if the estimator uses legs."""
        self._problem, self._layout, self._photons, self._is_guided = problem, layout, photons_a_walk, guided
        is_paired = problem.settings.paired
        self._source_rows = spaced_indices(len(problem.sources), _MOST_VIEWS if is_paired else _MOST_SOURCES)
        self._view_rows = self._source_rows if is_paired else spaced_indices(len(problem.views), _MOST_VIEWS)
        self._source_shares = distinct_launchers(problem.sources, _LAUNCHER_SPACING)
        self._sources = problem.sources.take(self._source_rows).reversed()

    def of_covariance(self, variance: Array, error: Array, walks: int) -> Array:
        """For each pair, whether its variance is undersampled. The arguments are flat over the pairs."""
        is_rough = (variance > 0) & ~(error <= _WORST_ERROR * variance)
        if self._is_surely_hidden_less(2 * error.min(), walks):
            return is_rough
        return is_rough | (np.minimum(*self._hidden(variance, walks)) > 2 * error)

    def of_field(self, intensities: Array, walks: int) -> Array:
        """For each pair, whether its field is undersampled.

        ``intensities`` is realizations x pairs. Speckle may darken any one value, so many are pooled.
        """
        mean = intensities.mean(axis=0)
        if self._is_surely_hidden_less(mean.reshape(len(self._problem.sources), -1).mean(axis=1).min() / 100, walks):
            return np.zeros(len(mean), bool)
        pooled, counts = self._pooled(mean)
        by_chance, at_most = self._hidden(pooled, walks)
        return (by_chance > pooled * (0.5 + 10 / (counts * len(intensities)))) & (at_most > pooled / 2)

    def walks_needed(self, variance: Array, pairs: Array) -> float:
        """A lower bound on the number of walks that the worst of ``pairs`` needs."""
        strongest, diffuse = (part.ravel()[self._stand_ins[pairs]] for part in self._bounds)
        typical = self._pooled(variance)[0] if self._problem.settings.is_field else variance
        return float((20 * strongest / np.maximum(typical[pairs] + diffuse, 1e-300)).max())

    def _pooled(self, intensity: Array) -> tuple[Array, Array]:
        """For each pair: the mean intensity of the pairs that share its probed pair, and the number of those pairs."""
        counts = np.bincount(self._stand_ins)[self._stand_ins]
        return np.bincount(self._stand_ins, intensity)[self._stand_ins] / counts, counts

    def _is_surely_hidden_less(self, limit: float, walks: int) -> bool:
        """Whether the missing light is surely below ``limit``. It needs no rays: no leg to a far view exceeds 1."""
        views = self._problem.views
        if views.is_point[0] or self._layout is not None:
            return False
        strongest = self._source_rays.powers.max() * self._lobe * self._source_shares
        return bool(_MISSING_TERMS * strongest / walks <= limit)

    def _hidden(self, variance: Array, walks: int) -> tuple[Array, Array]:
        """For each pair: the light that may be missing by chance, and the most light that rare paths can bring."""
        strongest, diffuse = (part.ravel()[self._stand_ins] for part in self._bounds)
        boundary, hidden = self._problem.boundary, _MISSING_TERMS * strongest / walks
        if self._layout is not None:
            return hidden, hidden
        # A second scattering, aimed at the view by a sharp lobe, can bring as much as the first.
        repeats = min(1, boundary.mean_optical_chord * boundary.albedo.max()) * (self._problem.settings.max_depth != 1)
        return hidden, diffuse + variance * repeats

    @cached_property
    def _stand_ins(self) -> Array:
        """For each pair, the number of the probed pair that is most like it."""
        problem = self._problem
        if problem.settings.paired:
            return np.abs(np.arange(len(problem.sources))[:, None] - self._source_rows).argmin(axis=1)
        sources, views = problem.sources.nearest_among(self._source_rows), problem.views.nearest_among(self._view_rows)
        return (sources[:, None] * len(self._view_rows) + views).ravel()

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        """For each probed pair: what a strong term adds to its walk, and a high estimate of the diffuse light."""
        problem, layout = self._problem, self._layout
        sight = sight_of(problem.views, problem, self._view_rows)
        sources = self._reach(self._sources, self._source_rays)
        views = self._reach(sight.waves, FreeRays(sight.waves, problem))
        views = replace(views, powers=views.powers * sight.gain, brightnesses=views.brightnesses * sight.gain)
        from_sources = np.outer(sources.powers, views.brightnesses) * self._source_shares
        from_views = np.outer(sources.brightnesses, views.powers) * sight.places
        if layout is not None:
            strongest = (from_views if layout.from_views else from_sources) / self._photons
        else:
            strongest = np.where(sight.launches, 2 * np.minimum(from_sources, from_views), from_sources)
        if self._is_guided:
            strongest = strongest * self._arriving_weights()
        if problem.settings.paired:
            pairs = [(row, row) for row in range(len(self._source_rows))]
        else:
            pairs = [(source, view) for source in range(len(self._source_rows)) for view in range(len(self._view_rows))]
        diffuse = [self._diffuse(sources, source, views, view) if layout is None else 0 for source, view in pairs]
        return strongest[tuple(np.transpose(pairs))] * self._lobe, np.array(diffuse)

    def _arriving_weights(self) -> Array:
        """Probed sources x views: the largest weight with which a guided branch comes near a view."""
        inner = self._problem.before_optics
        guide = inner.built(guide_for_legs)
        assert guide is not None
        weights = 2 * guide.arriving_weights
        if inner.sources is not self._problem.sources:
            return weights.max(keepdims=True)
        weights = weights[inner.sources.nearest_among(inner.sources.guiding_rows)[self._source_rows]]
        if inner is not self._problem:
            return weights.max(axis=1, keepdims=True)
        return weights[:, inner.views.nearest_among(inner.views.guiding_rows)[self._view_rows]]

    def _diffuse(self, sources: _Reach, source: int, views: _Reach, view: int) -> float:
        """The diffuse light of a pair, by the Green's function of an infinite medium. Boundaries can only lower it."""
        settings, (transport_rates, decay) = self._problem.settings, self._diffusion
        if not (len(sources.points[source]) and len(views.points[view])):
            return 0.0
        distance = cdist(sources.points[source], views.points[view])
        rate = np.maximum.outer(transport_rates[sources.regions[source]], transport_rates[views.regions[view]])
        steps = distance * rate
        diffuses = (steps > _LEAST_STEPS) & ((settings.max_depth < 0) | (steps**2 < settings.max_depth))
        spread = 3 / (4 * np.pi * np.maximum(distance, 1e-300)) if settings.dimension == 3 else 1 / np.pi
        fluence = np.mean(np.where(diffuses, rate * spread * np.exp(-decay * distance), 0))
        return float(sources.powers[source] * views.powers[view] * fluence / self._problem.boundary.full_angle)

    @cached_property
    def _diffusion(self) -> tuple[Array, float]:
        """Each region's inverse transport length, and the slowest rate at which diffuse light fades in a region."""
        boundary = self._problem.boundary
        media = [region.medium for region in boundary.regions]
        g = np.array([medium.mean_cosine(boundary.dimension) if medium else 0 for medium in media])
        rate, absorption = boundary.sigma_t * (1 - boundary.albedo * g), boundary.sigma_t * (1 - boundary.albedo)
        held = rate > 0
        width = boundary.chords[held].sum() + 4 / rate[held]
        decays = np.sqrt(np.minimum(3 * absorption * rate, rate**2)[held] + (np.pi / width) ** 2)
        return rate, float(decays.min())

    @cached_property
    def _lobe(self) -> float:
        """The typical value of (phase function or cone's kernel) x (leg's attenuation) in a strong term."""
        dimension = self._problem.settings.dimension
        if self._layout is not None:
            return 0.5 / cone_angle(self._layout.width, dimension)
        return 0.5 * max(medium.mean_pdf(dimension) for medium in self._problem.boundary.media)

    @cached_property
    def _source_rays(self) -> Rays:
        return rays_of(self._sources.reversed(), self._problem)

    def _reach(self, endpoints: Endpoints, rays: Rays) -> _Reach:
        """Traces rays from ``endpoints`` to their first collisions. With photons, an interface also ends a ray."""
        problem, rows = self._problem, rays_each(len(endpoints), _RAYS)
        probed = probe(problem.built(flight_of), emitter_of(rays), rows, mi.PCG32(rows.size), self._layout is not None)
        # Refraction moves a beam, so its brightness is taken where it would have been.
        wave = Waves(endpoints, problem).at(upload(mi.UInt32, rows), upload_vectors(probed.unbent.reshape(-1, 3)))
        found, brightness = probed.found, download(wave.amplitude**2, rows.size).reshape(rows.shape) * probed.slant
        shares = found.mean(axis=1) if self._layout is None else found.any(axis=1)
        medians = [np.median(own[hit]) if hit.any() else 0 for own, hit in zip(brightness, found, strict=True)]
        return _Reach(
            powers=rays.powers * shares,
            brightnesses=np.array(medians),
            points=[own[hit][:_POINTS] for own, hit in zip(probed.position, found, strict=True)],
            regions=[own[hit][:_POINTS] for own, hit in zip(probed.region, found, strict=True)],
        )
