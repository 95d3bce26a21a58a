"""How finely beams are split into beamlets: as coarsely as keeps the measured error under the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable

from mi_speckle.deadline import pilots_are_late
from mi_speckle.errors import NoLegs, warn
from mi_speckle.legs.beamlets.tracing import BeamletSums
from mi_speckle.problem.problem import Problem

_MOST_BEAMLETS, _MOST_ORDER = 2**16, 9
_UNUSABLE = 0.2
_SHARE_SEEN = 1 - 1 / 1.5**2  # of an order's error, in its difference from the next: errors go as the width squared


def least_split(
    sums: BeamletSums, problem: Problem, error_between: Callable[[int, int], float], most: float = math.inf
) -> tuple[int, float]:
    """An order for ``BeamletSums.split``, and the relative error of its field.

    The error of an order is measured against the next. A beamlet errs if it diverges too fast, or if it is too wide
    for the curvature of an interface. So both kinds of split are tried, and the one that converges is followed.
    No split of more than ``most`` beamlets is tried.
    """
    tolerance, dimension = _SHARE_SEEN * problem.settings.tolerance, problem.settings.dimension
    errors = {order: max(error_between(order, 2), error_between(order, -2)) for order in (1, -1)}
    signs = [1, -1]
    for order in range(2, _MOST_ORDER):
        count = len(sums.waist) * sums.count_after(order + 1, dimension)
        if min(errors.values()) <= tolerance or count > min(most, _MOST_BEAMLETS) or not signs or pilots_are_late():
            break
        errors |= {sign * order: error_between(sign * order, sign * (order + 1)) for sign in signs}
        best = min(errors.values())
        signs = [sign for sign in signs if best > _UNUSABLE or errors[sign * order] < 1.5 * best]
    order = min(errors, key=lambda order: (max(errors[order], tolerance), abs(order), -order))
    return order, errors[order] / _SHARE_SEEN


def judge_split(error: float, problem: Problem, what: str) -> None:
    """Warns of an error above the tolerance, and refuses a far larger one."""
    finding = f"{what} through {problem.boundary.refracting_bodies} is off by about {error:.1%}"
    cause = "An interface is too sharply curved, or too near an edge or a grazing angle, for a beam of that width."
    if not error <= _UNUSABLE:
        raise NoLegs(finding, f"{cause} Move the beam, or use a smoother mesh.")
    if error > problem.settings.tolerance:
        warn(f"The field of {finding}. {cause} Intensities err less than fields.")
