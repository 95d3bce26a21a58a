"""A short run that finds the widest cones whose bias is allowed, and the better end to launch photons from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from mi_speckle import tuning
from mi_speckle.arrays import Array, spaced_indices
from mi_speckle.calibration.costs import pilot_size, seconds_a_photon
from mi_speckle.calibration.plan import Photons
from mi_speckle.deadline import pilots_are_late
from mi_speckle.estimators.photons.estimator import PhotonEstimator
from mi_speckle.estimators.photons.layout import Layout, can_launch_from_views, distinct_launchers, lay_out
from mi_speckle.film.covariance import Covariance
from mi_speckle.integrator import add_walks
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.progress import stage
from mi_speckle.terms.estimator import PILOT_SEED

_STEP = 4
_MOST_STEPS = 3
_FIRST_PHOTONS = 2**16
_FIRST_GROUPS = 32
_HIDDEN = 3  # standard errors of bias that a trial may not show
_MOST_SOURCES, _MOST_VIEWS, _MOST_PAIRS, _MOST_FRAMES = 3, 40, 16, 4
_WORST_ERROR = 0.2  # of a variance whose bias is still judged


@dataclass(frozen=True)
class ConeCalibration:
    photons: Photons
    needed_per_walk: float  # the photons needed for one walk, before the limit on their number


@dataclass
class _Trial:
    layout: Layout
    estimates: dict[str, Array]
    variance_a_photon: float  # the relative variance of one photon, in a typical view


def calibrate_cones(problem: Problem) -> ConeCalibration:
    """Chooses the cones' width and the photons for each walk. ``problem`` is the problem before any lens."""
    settings = problem.settings
    allowed, probe = settings.cone_margin * settings.allowed_bias, _probe_problem(problem)
    widest = tuning.WIDEST_ROUGH_CONE if problem.boundary.is_rough else tuning.WIDEST_CONE
    sides = [False, True] if can_launch_from_views(problem, widest / _STEP) else [False]
    if len(sides) > 1:
        sides.sort(key=lambda side: _run(problem, probe, widest, side, np.inf).variance_a_photon)
    trial = _run(problem, probe, widest, sides[0], 2 * allowed)
    found = judge_bias(trial.estimates)
    # Chance may hide some bias. But a dim scene is not helped by ever narrower cones.
    width = _width_for(trial, max(found.suspected, _HIDDEN * min(found.noise, 2 * allowed)), allowed)
    curvature = max(found.suspected, _HIDDEN * found.noise) / widest**2  # an upper bound on bias / width^2
    for _ in range(_MOST_STEPS):
        narrower = trial.layout.width / _STEP
        if width >= narrower or pilots_are_late():
            break
        # A bias this large need not be proportional to width^2.
        finer = _run(problem, probe, narrower, sides[0] and can_launch_from_views(problem, narrower), 2 * allowed)
        refound = judge_bias(finer.estimates)
        if refound.proven > found.proven > judge_bias(trial.estimates, diagonal=True).proven:
            # Narrow cones share too little between distant endpoints, and that bias only grows.
            width = trial.layout.width
            break
        trial, found = finer, refound
        curvature = found.suspected / narrower**2 or curvature
        width = min(max(width, narrower / 2), _width_for(trial, found.suspected, allowed))
    # Without the time to try narrower cones, more noise is better than a bias.
    width = max(width, widest / _STEP**_MOST_STEPS if pilots_are_late() else trial.layout.width / _STEP)
    shrinkage = width / trial.layout.width
    needed = trial.variance_a_photon / shrinkage ** (settings.dimension - 1) / tuning.VARIANCE_A_WALK
    photons = Photons(
        layout=lay_out(problem, width, trial.layout.from_views),
        per_walk=int(float(f"{np.clip(needed, 1, tuning.MOST_PHOTONS_A_WALK):.2g}")),
        bias=min(1.0, curvature * width**2),
        proven_bias=found.proven * shrinkage**2,
    )
    return ConeCalibration(photons, needed)


def single_backscatter_share(problem: Problem, layout: Layout) -> float:
    """The share of single scattering in the variance of the far view that is closest to exact backscattering.

    It is 0 if no view lies within a cone's width of backscattering.
    """
    sources, views, settings = problem.sources, problem.views, problem.settings
    rows = np.flatnonzero(~sources.is_point)
    if views.is_point[0] or not len(rows) or settings.min_depth > 1:
        return 0.0
    misses, nearest = KDTree(views.vectors).query(-sources.vectors[rows], distance_upper_bound=layout.width)
    if not np.isfinite(misses).any():
        return 0.0
    ends = sources.take(rows[[misses.argmin()]]), views.probe(nearest[[misses.argmin()]])
    plain = replace(settings, integrator="speckle_cov", entries="diagonal", paired=False, times=(), wavelengths=())
    probes = (problem.with_ends(replace(plain, max_depth=depth), *ends) for depth in (settings.max_depth, 1))
    whole, single = (_run(problem, probe, tuning.WIDEST_CONE, False, np.inf).estimates["variance"] for probe in probes)
    return float(single[0] / max(whole[0], 1e-300))


def _width_for(trial: _Trial, bias: float, allowed: float) -> float:
    return trial.layout.width * (allowed / max(bias, allowed)) ** 0.5


def _run(problem: Problem, probe: Problem, width: float, from_views: bool, noise: float) -> _Trial:
    """Runs a trial until its bias is known to within ``noise``, or the pilot's photons are used up."""
    layout = lay_out(problem, width, from_views)
    stage(f"a pilot with cones of {np.degrees(width):.2g} degrees")
    first = pilot_size(probe, _FIRST_PHOTONS, seconds_a_photon(probe))
    group = first // _FIRST_GROUPS
    estimator = PhotonEstimator(probe, layout, group)
    covariance, walks = Covariance(probe, estimator, 1, with_bias=True), range(_FIRST_GROUPS)
    most = pilot_size(probe, first * tuning.MOST_PILOT_PHOTONS // _FIRST_PHOTONS, seconds_a_photon(probe)) // group
    while True:
        add_walks(estimator, covariance, walks, PILOT_SEED)
        estimates = covariance.results()
        excess = judge_bias(estimates, diagonal=True).noise / noise if noise < np.inf else 0
        if excess <= 1 or walks.stop >= most or pilots_are_late():
            break
        walks = range(walks.stop, min(most, walks.stop * 2 ** int(np.ceil(2 * np.log2(min(excess, 4))))))
    variance = estimates["variance"]
    errors = estimates["variance_stderr"][variance > 0] / variance[variance > 0]
    typical = float(np.quantile(errors, 0.6)) ** 2 * walks.stop * group if len(errors) else np.inf
    whole, probed = ((p.views if from_views else p.sources) for p in (problem, probe))
    if not (from_views and whole.is_confined):  # all launchers share the photons, and the probe has only a few
        typical *= distinct_launchers(whole, 2 * width) / distinct_launchers(probed, 2 * width)
    return _Trial(layout, estimates, typical)


def _probe_problem(problem: Problem) -> Problem:
    """The covariance of a few pairs and frames that stand for all."""
    settings, sources, views = problem.settings, problem.sources, problem.views
    source_rows = spaced_indices(len(sources), _MOST_PAIRS if settings.paired else _MOST_SOURCES)
    view_rows = source_rows if settings.paired else _probe_views(views, sources.take(source_rows))
    times, wavelengths = (
        tuple(np.take(axis, spaced_indices(len(axis), _MOST_FRAMES)).tolist())
        for axis in (settings.times, settings.wavelengths)
    )
    # A confined sensor's image is made of the correlations between the views before its optics.
    entries = "all" if settings.is_field or views.is_confined else settings.entries
    probed = replace(settings, integrator="speckle_cov", entries=entries, times=times, wavelengths=wavelengths)
    return problem.with_ends(probed, sources.take(source_rows), views.probe(view_rows))


def _probe_views(views: Endpoints, sources: Endpoints) -> Array:
    if views.grid is not None:
        height, width = views.grid.shape
        steps = 4 ** np.arange(6)
        rows = [views.middle + np.concatenate([[0], -steps[steps < width / 2], -width * steps[steps < height / 2]])]
        rows += [] if views.is_confined else [np.array([0, width - 1, len(views) - width, len(views) - 1])]
    else:
        rows = [spaced_indices(len(views), _MOST_VIEWS)]
    if not views.is_confined and not views.is_point[0]:  # peaks lie forward and backward
        cosines = views.vectors @ sources.vectors.T
        rows += [cosines.argmax(axis=0), cosines.argmin(axis=0)]
    return np.unique(np.concatenate(rows))


@dataclass(frozen=True)
class ConeBias:
    """The bias that the cones cause. Each entry of a covariance counts relative to its two variances."""

    proven: float  # the most by which any entry's bias exceeds what noise could explain
    suspected: float  # the largest bias that noise cannot explain, plus its standard error
    noise: float  # the median standard error of the variances' bias


def judge_bias(estimates: Mapping[str, Array], diagonal: bool = False) -> ConeBias:
    """The cones' bias in ``estimates``, which are flat over the pairs. ``diagonal`` judges only the variance."""
    variance = estimates["variance"]
    lit = estimates["variance_stderr"] < _WORST_ERROR * variance
    if not lit.any():
        return ConeBias(0.0, 0.0, np.inf)
    scale = np.where(lit, 1 / np.where(lit, variance, 1), 0)
    proven = suspected = 0.0
    for name in ["variance_bias"] if diagonal else [name for name in estimates if name.endswith("_bias")]:
        is_matrix = "covariance" in estimates and "covariance" in name
        scales = np.sqrt(np.outer(scale, scale)) if is_matrix else scale
        bias, noise = np.abs(estimates[name]) * scales, estimates[f"{name}_stderr"] * scales
        # Among more entries, larger deviations occur by chance.
        excess = bias - (2 + np.sqrt(2 * np.log(bias.size + 1))) * noise
        proven = max(proven, float(excess.max()))
        suspected = max(suspected, float((bias + noise).max(where=excess > 0, initial=0)))
    return ConeBias(proven, suspected, float(np.median((estimates["variance_bias_stderr"] * scale)[lit])))
