"""The choice of the estimator, of the sum and of its film. No other code makes those choices.

The estimator is chosen by what is valid, and then by cost. The sum is the first of ``SUMS`` that applies.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mi_speckle import tuning
from mi_speckle.calibration import costs
from mi_speckle.calibration.cone_pilot import ConeCalibration, calibrate_cones, single_backscatter_share
from mi_speckle.calibration.leg_pilots import needs_guiding, tune_legs
from mi_speckle.calibration.parallel_faces import survey_parallel_faces
from mi_speckle.calibration.plan import Approach, Photons, Plan
from mi_speckle.errors import NoLegs, SpeckleError, warn
from mi_speckle.estimators.many_modes import ManyModeEstimator
from mi_speckle.estimators.next_event import NextEventEstimator
from mi_speckle.estimators.photons.estimator import PhotonEstimator
from mi_speckle.film.covariance import Covariance
from mi_speckle.film.exposures import Exposures
from mi_speckle.film.field import Field
from mi_speckle.film.film import Film
from mi_speckle.film.local_field import LocalField
from mi_speckle.film.matrix_field import MatrixField
from mi_speckle.film.nufft.fourier_field import FourierField
from mi_speckle.film.nufft.tiling import Tiling
from mi_speckle.film.powers import Powers
from mi_speckle.film.separable import SeparableField, SeparableTiling
from mi_speckle.film.spectrum import Spectrum
from mi_speckle.geometry.boundary import FEW_INTERFACES
from mi_speckle.problem.endpoints import ESTIMATORS, LEGS, PHOTONS
from mi_speckle.problem.memory import refuse_too_large
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator

_LEAST_WAVELENGTHS = 100  # in a body's radius; in smaller ones, routes interfere and correlations are wide
_NOTABLE_SHARE = 0.1
# Of single scattering at backscatter, what the cones lose on a ball of index 1.33; and log(cone / cusp) there.
_CUSP, _CUSP_SHARPNESS = 0.25, 3.3
_WORTH_FOR_A_CUSP = 20  # times the cost of photons
_CHEAP_WALK = 5e-4  # seconds with flat faces, below which photons are not considered
_NODES_AN_IMAGE = 8
_LEGS_FAILED = "legs failed"


@dataclass(frozen=True)
class Sum:
    """One way to add up the terms."""

    name: str
    condition: str  # ``applies``, in words, for the manual
    applies: Callable[[Problem, Plan], bool]


SUMS = (
    Sum("local", "A field, on a sensor with many modes", lambda p, _: p.settings.is_field and p.adds_powers),
    Sum("powers", "Any other result on such a sensor", lambda p, _: p.adds_powers),
    Sum("covariance", "Any other result of `speckle_cov`", lambda p, _: not p.settings.is_field),
    Sum("separable", "A camera far from focus, if the pilot finds it accurate", lambda _, plan: plan.is_separable),
    Sum("fourier", "Any other image, if the pilot finds it accurate", lambda _, plan: plan.tiling is not None),
    Sum("spectrum", "Many wavelengths", lambda p, _: len(p.settings.wavelengths) > tuning.MOST_TRACED_WAVELENGTHS),
    Sum("matrix", "Many sources and views", lambda p, plan: has_large_matrix(p, plan.approach.photons)),
    Sum("direct", "Any other field", lambda *_: True),
)


def choose_sum(problem: Problem, plan: Plan) -> str:
    return next(one.name for one in SUMS if one.applies(problem, plan))


def new_film(problem: Problem, plan: Plan, exposures: Exposures | None, seed: int) -> Film:
    """An empty film for the sum that applies."""
    name, inner, estimator = choose_sum(problem, plan), problem.before_optics, estimator_of(problem, plan.approach)
    if name == "local":
        return LocalField(problem, seed)
    if name == "powers":
        return Powers(problem, exposures)
    if name == "covariance":
        return Covariance(problem, estimator, plan.batches.block_size, plan.approach.photons is not None, exposures)
    if plan.tiling is not None:
        tiled: Any = SeparableField if plan.is_separable else FourierField
        return tiled(inner, estimator, plan.batches.samples, inner.built(_tiling, plan))
    return {"spectrum": Spectrum, "matrix": MatrixField, "direct": Field}[name](inner, estimator, plan.batches.samples)


def estimator_of(problem: Problem, approach: Approach) -> Estimator | None:
    """The estimator that an approach describes, or None if nothing scatters."""
    return problem.before_optics.built(_estimator, approach)


def has_large_matrix(problem: Problem, photons: Photons | None) -> bool:
    """Whether a field is best summed by matrix products. Photons of few sources have a sparse sum instead."""
    inner = problem.before_optics
    is_dense = photons is None or len(inner.sources) >= tuning.LEAST_THINNED_MATRIX
    is_large = inner.pair_count >= tuning.PAIRS_OF_A_LARGE_MATRIX
    return is_large and problem.settings.is_field and not inner.settings.paired and is_dense


def choose_estimator(problem: Problem) -> Approach:
    """With the estimator's own pilots done, since only they prove that legs are found."""
    if problem.adds_powers:
        return Approach("the sensor adds the powers of many modes", has_many_modes=True)
    if not problem.boundary.scatters:
        return Approach("nothing scatters")
    choice = _Choice(problem)
    approach = choice.preferred()
    try:
        return (
            approach if approach.photons else replace(approach, legs=tune_legs(problem.before_optics, may_guide=True))
        )
    except NoLegs as refusal:
        if problem.settings.method == "legs":
            raise
        return choice.by_photons(f"{_LEGS_FAILED} ({refusal.cause})")


def usable_estimators(problem: Problem) -> list[str]:
    """The estimators among which ``choose_estimator`` chooses. The manual's table of combinations is made from this."""
    return [name for name in ESTIMATORS if name not in problem.obstacles]


def refuse_without_legs(problem: Problem, mend: str) -> None:
    obstacle = problem.obstacles.get(LEGS)
    if obstacle is not None:
        raise SpeckleError(f"Legs cannot be solved for here: {obstacle}. {mend}")


def may_use_legs(problem: Problem, reason_for_photons: str) -> bool:
    """Whether ``method=legs`` is worth advising."""
    boundary = problem.boundary
    has_routes = boundary.has_curved_interfaces or boundary.interface_count <= FEW_INTERFACES
    return has_routes and LEGS not in problem.obstacles and not reason_for_photons.startswith(_LEGS_FAILED)


def _estimator(problem: Problem, approach: Approach) -> Estimator | None:
    if approach.has_many_modes:
        return ManyModeEstimator(problem)
    if approach.photons is not None:
        return PhotonEstimator(problem, approach.photons.layout, approach.photons.per_walk)
    return None if approach.legs is None else NextEventEstimator(problem, approach.legs)


def _tiling(problem: Problem, plan: Plan) -> Tiling | SeparableTiling:
    estimator = problem.built(_estimator, plan.approach)
    assert estimator is not None and plan.tiling is not None
    return (SeparableTiling if plan.is_separable else Tiling)(estimator, *plan.tiling)


class _Choice:
    def __init__(self, problem: Problem):
        self._problem, self._inner = problem, problem.before_optics
        self._needs_legs = PHOTONS in problem.obstacles

    def preferred(self) -> Approach:
        problem, settings, boundary = self._problem, self._problem.settings, self._problem.boundary
        obstacle, is_curved = problem.obstacles.get(LEGS), boundary.has_curved_interfaces
        if settings.method == "legs":
            refuse_without_legs(problem, "Set method to auto.")
            return Approach("method is legs")
        if settings.method == "photons" or obstacle is not None:
            return self.by_photons(obstacle or "method is photons")
        if self._needs_legs:
            return Approach("the sources or views need legs")
        has_few_faces = boundary.interface_count <= FEW_INTERFACES
        if problem.sources.leg_count > len(problem.sources) and (is_curved or has_few_faces):
            return Approach("only legs keep the interference between all beamlets")
        if is_curved and problem.sources.is_confined and not settings.include_mean:
            return self.by_photons("a beam meets a curved interface, where legs may need many beamlets")
        if not boundary.refracts.any():
            return Approach("nothing refracts, so legs are straight")
        if not is_curved and has_few_faces and self._cost_by_legs() < _CHEAP_WALK:
            return Approach("the interfaces are few and flat")
        if not is_curved and has_few_faces and needs_guiding(self._inner):
            return Approach("little light reaches the views, and walks with legs can be guided there")
        if flaws := self._flaws_of_photons:
            return Approach(flaws[0])
        if boundary.bounding_sphere[1] < _LEAST_WAVELENGTHS * settings.wavelength and (is_curved or has_few_faces):
            return Approach("the bodies are too few wavelengths across for photons to be safe")
        if not (is_curved or has_few_faces):
            return self.by_photons(f"legs cannot be found through {boundary.interface_count:,} flat faces")
        if settings.include_mean:
            return Approach("include_mean needs legs for the mean")
        if self._calibration.photons.proven_bias > settings.allowed_bias:
            return Approach("the cones of photons would blur the result")
        ratio = self._cost_by_legs() / self._cost_by_photons()
        if ratio < _WORTH_FOR_A_CUSP and self._cusp:
            return Approach("single scattering has a sharp peak at backscatter, which the cones of photons would blunt")
        if ratio < 1:
            return Approach("legs are valid here, and should be quicker than photons")
        return self.by_photons(f"legs would take about {float(f'{ratio:.1g}'):g} times as long")

    def by_photons(self, reason: str) -> Approach:
        if self._needs_legs:
            raise SpeckleError(
                f"Photons would have to be followed, as {reason}. They would blur the focus, so "
                f"{self._problem.obstacles[PHOTONS]}. Set method to auto, and use a smooth mesh."
            )
        refuse_too_large(self._problem, with_bias=True)
        for flaw in self._flaws_of_photons:
            warn(f"Photons are followed, as {reason}. That is approximate here: {flaw}. See docs/meshes.md.")
        if self._cusp:
            has_legs = may_use_legs(self._problem, reason)
            mend = (
                "Render those views with method=legs if they matter." if has_legs else "Allow for that in those views."
            )
            warn(
                f"Within {np.degrees(self._calibration.photons.layout.width):.1g} degrees of backscatter the variance "
                f"may be up to {self._cusp:.0%} too low: the body focuses single scattering into a cusp there, which "
                f"the cones of photons blunt. {mend}"
            )
        return Approach(reason, self._calibration.photons)

    @cached_property
    def _cusp(self) -> float:
        """What the cones may take off it, if that is notable. It is logarithmic, so narrowing them shows little."""
        boundary = self._inner.boundary
        if not boundary.media or not (boundary.has_curved_interfaces or boundary.interface_count > FEW_INTERFACES):
            return 0.0
        layout, size = self._calibration.photons.layout, boundary.bounding_sphere[1] / self._inner.settings.wavelength
        # Diffraction rounds the cusp off, at an angle of (kR)^(-2/3).
        sharpness = np.clip(np.log(layout.width * (2 * np.pi * size) ** (2 / 3)) / _CUSP_SHARPNESS, 0, 1)
        loss = float(_CUSP * sharpness * single_backscatter_share(self._inner, layout))
        return loss if loss > 2 * self._inner.settings.allowed_bias else 0.0

    @cached_property
    def _calibration(self) -> ConeCalibration:
        return calibrate_cones(self._inner)

    @cached_property
    def _flaws_of_photons(self) -> list[str]:
        problem, settings, boundary = self._inner, self._inner.settings, self._inner.boundary
        parallel = survey_parallel_faces(problem)
        flaws = []
        if parallel.ripple > settings.allowed_bias:
            flaws.append(
                f"parallel faces put fringes of {parallel.ripple:.1%} on the variance, which photons leave out"
            )
        has_flow_field = any(kind.motion.velocity_grids for medium in boundary.media for kind in medium.types)
        if has_flow_field and settings.times and (settings.is_field or settings.is_full_covariance):
            flaws.append("speckle drifts along with a grid's flow, while photons make it only decay")
        keeps_wide_tilts = (
            parallel.share > _NOTABLE_SHARE or boundary.is_rough or boundary.sigma_t[boundary.indices == 1].any()
        )
        if keeps_wide_tilts and (settings.is_field or settings.is_full_covariance) and _has_wide_tilts(problem):
            flaws.append("single scattering may stay correlated between sources degrees apart, which photons leave out")
        whole = self._problem.sources
        if whole.leg_count > len(whole) and np.ptp(whole.emitters.vectors, axis=0).max() > tuning.WIDEST_ROUGH_CONE:
            flaws.append("beamlets that are degrees apart do not interfere, so a tight focus is blurred")
        is_smooth = boundary.refracts & (boundary.faces.finish == 0)
        if problem.views.divergences(settings.wavelength).any() and (
            is_smooth.any() or boundary.sigma_t[boundary.indices == 1].any()
        ):
            flaws.append("a confocal beam keeps its focus behind a smooth face, and photons blur that focus")
        return flaws

    def _cost_by_legs(self) -> float:
        problem, boundary = self._inner, self._inner.boundary
        is_image = problem.settings.is_field and problem.views.grid is not None and not problem.views.is_point[0]
        ends = len(problem.sources) + (min(_NODES_AN_IMAGE, len(problem.views)) if is_image else len(problem.views))
        if not boundary.has_curved_interfaces:
            # Photons pay for each point, and for each direction in a pupil, as legs do.
            is_sparse = problem.views.grid is None
            return boundary.typical_vertices * (ends if is_sparse else 1) * costs.FLAT_LEG
        return boundary.typical_vertices * (costs.CURVED_SEARCH + ends * costs.CURVED_LEG) * costs.slowness(self._inner)

    def _cost_by_photons(self) -> float:
        steps = 2 + self._inner.boundary.typical_vertices
        return self._calibration.needed_per_walk * steps * costs.PHOTON_STEP * costs.slowness(self._inner)


def _has_wide_tilts(problem: Problem) -> bool:
    directions = problem.sources.vectors[~problem.sources.is_point]
    return len(directions) > 1 and bool(np.ptp(directions, axis=0).max() > np.radians(1))
