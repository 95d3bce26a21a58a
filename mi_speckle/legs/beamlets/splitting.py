"""How finely beams are split into beamlets: as coarsely as keeps the measured error under the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mi_speckle.deadline import pilots_are_late
from mi_speckle.errors import NoLegs, warn
from mi_speckle.legs.beamlets.tracing import BeamletSums, Order
from mi_speckle.problem.problem import Problem

_MOST_BEAMLETS, _MOST_ORDER = 2**17, 9
_LARGE, _UNUSABLE = 0.2, 1.0
_SHARE_OF_A_BODY = 0.25
_WORTH_A_SPLIT = 1.5  # the factor by which it must lower an error that stays above the tolerance
_SHARE_SEEN = 1 - 1 / 1.5**2  # of an order's error, in its difference from the next: errors go as the width squared


def least_split(
    sums: BeamletSums, problem: Problem, error_between: Callable[[int, Order], float], most: float = math.inf
) -> tuple[int, float]:
    """An order for ``BeamletSums.split``, and the relative error of its field. It has ``most`` beamlets at the most.

    A beamlet errs if it diverges too fast, or if it is too wide for the shape of an interface. A split by direction
    shows the first error, and a split by position the second. So an order is measured against both further splits.
    """
    tolerance, dimension = _SHARE_SEEN * problem.settings.tolerance, problem.settings.dimension

    def error_of(order: int, other: Order) -> float:
        # Beamlets that are wider than a body may all miss it, and would then agree with each other.
        is_too_wide = _widest(sums, order, problem) > _widest_allowed(problem)
        is_too_thin = order < -1 and sums.waist.min() * sums.widening(order) < problem.settings.wavelength
        return _UNUSABLE if is_too_wide or is_too_thin else error_between(order, other)

    errors = {order: max(error_of(order, 2), error_of(order, -2)) for order in (1, -1)}
    signs = [1, -1]
    for level in range(2, _MOST_ORDER):
        count = len(sums.waist) * sums.count_after(level, dimension)
        is_too_fine = count > most or count * sums.count_after(2, dimension) > _MOST_BEAMLETS
        if min(errors.values()) <= tolerance or is_too_fine or not signs or pilots_are_late():
            break
        for sign in list(signs):
            order = sign * level
            errors[order] = max(error_of(order, order + sign), error_of(order, (order, -2 * sign)))
            if _LARGE > errors[order] > 0.8 * errors[order - sign]:  # splits of this kind no longer help
                signs.remove(sign)
    good = max(tolerance, _WORTH_A_SPLIT * min(errors.values())) if min(errors.values()) > tolerance else tolerance
    order = min(errors, key=lambda order: (not errors[order] <= good, abs(order), -order))
    return order, errors[order] / _SHARE_SEEN


def judge_split(error: float, problem: Problem, what: str, has_alternative: bool = True) -> None:
    """Warns of an error above the tolerance. Raises ``NoLegs`` for a large one, sooner if there is an alternative."""
    finding = f"{what} through {problem.boundary.refracting_bodies} is off by about {error:.1%}"
    cause = "The beam meets a coarse mesh, an edge, a sharp curve or a grazing angle."
    if not error <= (_LARGE if has_alternative else _UNUSABLE):
        raise NoLegs(finding, f"{cause} Move the beam, or use a finer, smooth mesh.")
    if error > problem.settings.tolerance:
        warn(f"The field of {finding}. {cause} Mean intensities err less than fields. A finer, smooth mesh may help.")


def _widest(sums: BeamletSums, order: int, problem: Problem) -> float:
    """The largest radius of a beamlet after a split, at the middle of the bodies and without refraction."""
    waist = sums.waist * sums.widening(order)
    along = np.sum((problem.boundary.bounding_sphere[0] - sums.focus) * sums.direction, axis=1)
    return float(np.hypot(waist, along * problem.settings.wavelength / (np.pi * waist)).max())


def _widest_allowed(problem: Problem) -> float:
    boundary = problem.boundary
    regions = np.setdiff1d(boundary.faces.sides[boundary.refracts], [0])
    return _SHARE_OF_A_BODY * float(boundary.volumes[regions].min(initial=np.inf)) ** (1 / boundary.dimension)
