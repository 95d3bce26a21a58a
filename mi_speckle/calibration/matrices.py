"""The walks that a field needs as a matrix of sources x views.

A walk adds about two parts of rank one, so the variance of the eigenvalues is too large by the matrix's larger side
over the effective walks.
"""

from __future__ import annotations

from dataclasses import replace

from mi_speckle import tuning
from mi_speckle.calibration.plan import Approach, FieldPilot
from mi_speckle.problem.problem import Problem


def excess_of_one_walk(problem: Problem, pilot: FieldPilot) -> float:
    """0 for what is no matrix."""
    sources, views = _sides(problem, pilot)
    is_matrix = (
        problem.settings.is_field
        and not problem.settings.paired
        and min(sources, len(problem.views)) >= tuning.LEAST_MATRIX
    )
    return max(sources, views) / pilot.effective_share if is_matrix else 0.0


def walks_for_matrix(problem: Problem, pilot: FieldPilot) -> int:
    """None for a few large images, which are seldom taken as one."""
    sides = _sides(problem, pilot)
    walks = excess_of_one_walk(problem, pilot) / tuning.EIGENVALUE_EXCESS
    return int(float(f"{walks:.2g}")) if max(sides) <= tuning.MOST_OBLONG_MATRIX * min(sides) else 0


def with_fewer_singles(problem: Problem, approach: Approach) -> Approach:
    """In a direct sum each costs a pass over all pairs. The best chance goes as 1 / the root of a term's cost."""
    legs, sides = approach.legs, (len(problem.before_optics.sources), len(problem.before_optics.views))
    if legs is None or legs.roulette is None or problem.settings.paired or min(sides) < tuning.LEAST_THINNED_MATRIX:
        return approach
    share = tuning.SINGLES_OF_A_MATRIX * (sum(sides) / (sides[0] * sides[1]) + 1 / tuning.ENTRIES_A_LEG) ** 0.5
    return replace(approach, legs=replace(legs, roulette=replace(legs.roulette, single_share=share)))


def _sides(problem: Problem, pilot: FieldPilot) -> tuple[float, float]:
    """Pixels within a grain count once."""
    views = problem.views
    sources = min(len(problem.sources), len(problem.before_optics.sources))
    return sources, len(views) / (max(pilot.pixels_a_grain, 1) ** 2 if views.grid else 1)
