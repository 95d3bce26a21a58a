"""The one step that runs every pilot, and returns the plan."""

from __future__ import annotations

import numpy as np

from mi_speckle import tuning
from mi_speckle.calibration.costs import pilot_size
from mi_speckle.calibration.lag_pilot import lags_to_add
from mi_speckle.calibration.plan import Approach, Batches, FieldPilot, Plan
from mi_speckle.calibration.selection import choose_estimator, estimator_of, has_large_matrix
from mi_speckle.calibration.tiling_pilot import choose_tiling
from mi_speckle.calibration.walk_counts import run_pilot, walks_for_gathering, walks_for_matrix, with_fewer_singles
from mi_speckle.film.nufft.tiling import Tiling
from mi_speckle.film.separable import SeparableTiling
from mi_speckle.problem.problem import Problem

ENDLESS = 2**50
_PRODUCTS_A_LEG = 200  # entries of a full covariance that one term updates in the time of one leg
_LEGS_A_NODE = 10  # the time of a Fourier node, for one vertex and source
_LEGS_A_PHOTON_STEP = 20
_LAGS_OF_EXPOSURES = 60  # roughly
_SECONDS_A_BLOCK = 0.25
_SMALLEST_BLOCK = 16  # two of them give a walk to each group of a derivative
_PAIRS_A_WALK = 4096  # at the most in a batch of a matrix, which costs several passes over all pairs
_LARGE_BATCHES = 4  # for a matrix, whose roulette leaves few of its vertices


def calibrate(problem: Problem, approach: Approach | None = None) -> Plan:
    """``approach`` is given where a run must go on as it began."""
    settings, is_new, approach = problem.settings, approach is None, approach or choose_estimator(problem)
    estimator, field, tiling = estimator_of(problem, approach), FieldPilot(1, np.inf), None
    cost = approach.seconds_a_walk(problem)
    if settings.is_field and estimator is not None and not approach.has_many_modes:
        if (tiling := choose_tiling(estimator, cost)) is None and is_new:
            approach = with_fewer_singles(problem, approach)
        field = run_pilot(
            estimator_of(problem, approach) or estimator, pilot_size(problem, tuning.FIELD_PILOT_WALKS, cost)
        )
    default = max(field.samples, walks_for_matrix(problem, field)) if settings.is_field else tuning.DEFAULT_WALKS
    if approach.has_many_modes and estimator is not None:
        samples, pilot = settings.samples or ENDLESS, pilot_size(problem, tuning.GATHERING_PILOT_WALKS, cost)
        if not (settings.samples or settings.stops_early):
            samples = -(-walks_for_gathering(estimator, pilot) // settings.realizations)  # which share their statistics
        batches = Batches(samples, tuning.FIBRE_BATCH, tuning.FIBRE_BATCH // 64)
        return Plan(approach, field, None, batches, added_lags=lags_to_add(estimator, pilot))
    if approach.photons is not None:
        default = min(default, int(float(f"{tuning.MOST_PHOTONS_BY_DEFAULT / approach.photons.per_walk:.2g}")))
    samples = settings.samples or (ENDLESS if settings.stops_early and estimator is not None else default)
    batches = _batches(problem, samples, approach, tiling)
    lags = 0 if estimator is None else lags_to_add(estimator, pilot_size(problem, tuning.LEG_PILOT_WALKS, cost))
    shape = None if tiling is None else tiling.shape
    return Plan(approach, field, shape, batches, isinstance(tiling, SeparableTiling), lags)


def _batches(whole: Problem, samples: int, approach: Approach, tiling: Tiling | SeparableTiling | None) -> Batches:
    problem, photons = whole.before_optics, approach.photons
    settings, boundary = problem.settings, problem.boundary
    vertices = boundary.typical_vertices
    if settings.max_depth > 0:
        vertices = min(vertices, settings.max_depth)
    sources, frames = len(problem.sources), settings.frame_count + _LAGS_OF_EXPOSURES * bool(settings.exposures)
    legs = problem.sources.leg_count + len(problem.views)
    if tiling is None:
        products = whole.pair_count**2 / _PRODUCTS_A_LEG if settings.is_full_covariance else 0
        cost = vertices * (legs + products) + problem.pair_count
        if has_large_matrix(problem, photons):
            cost = vertices * (legs + problem.pair_count / tuning.ENTRIES_A_LEG) / _LARGE_BATCHES
        # A frame has its overheads, so a batch of many may take longer.
        cost *= min(frames, 8)
        if approach.legs and approach.legs.is_scan:
            cost = (vertices + legs) / _LARGE_BATCHES  # the roulette of a scan leaves few vertices
    else:
        cost = vertices * sources * tiling.size * _LEGS_A_NODE / 4
    slowness = (
        500
        if boundary.has_curved_interfaces and approach.legs and approach.legs.finds_roots
        else 4
        if boundary.refracts.any()
        else 1
    )
    if photons is not None:
        # A walk has about one term for each view, or for all that share a cone.
        cost = _LEGS_A_PHOTON_STEP * photons.per_walk * (2 + vertices) + cost / vertices
        slowness = 1
    # Each batch pays for its FFTs, however few its walks.
    for_ffts = max(4096, len(problem.views) // 8, 1024 * settings.frame_count)
    fewest = 32 if tiling is None else min(for_ffts, tuning.LARGEST_BATCH)
    if tiling is None and photons is None and has_large_matrix(problem, photons):
        fewest = max(fewest, problem.pair_count // _PAIRS_A_WALK)
    longest = tuning.LONGEST_BATCH / approach.seconds_a_walk(whole) if photons is None else np.inf
    batch_size = int(np.clip(min(tuning.LEGS_A_BATCH / cost / slowness, longest), fewest, tuning.LARGEST_BATCH))
    if photons is not None:
        batch_size = min(batch_size, max(32, tuning.MOST_PHOTONS_A_BATCH // photons.per_walk))
    if settings.stops_early:
        batch_size = min(batch_size, tuning.LARGEST_BATCH // 4)
    block_size = batch_size
    if not settings.is_field:
        # More blocks give steadier errors, but each costs a pass over the whole matrix.
        is_large = settings.is_full_covariance and problem.pair_count > 256
        block_size = min(-(-samples // (32 if is_large else 128)), batch_size)
        if settings.stops_early:
            block_size = min(block_size, batch_size // (4 if is_large else 32))
    if settings.time_limit is not None:
        # Two blocks are done whatever the time. Each frame makes them slower, and so does each refracted leg.
        ends = max(1, legs / 3) if photons is None and tiling is None and boundary.refracts.any() else 1
        quick = min(batch_size / max(32, 2 * frames), _SECONDS_A_BLOCK / approach.seconds_a_walk(whole) / ends)
        block_size = min(block_size, max(min(_SMALLEST_BLOCK, batch_size // 32), int(quick)))
    return Batches(samples, batch_size // block_size * block_size, block_size)
