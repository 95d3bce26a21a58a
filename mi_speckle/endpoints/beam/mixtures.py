"""Sources that are coherent sums of narrow Gaussian beams, or *beamlets*: wavefronts, and tight foci.

Each beamlet refracts and diffracts by itself, so their sum has every aberration and caustic.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from mi_speckle.arrays import Array, Column
from mi_speckle.calibration.leg_pilots import choose_order
from mi_speckle.endpoints.beam.axes import BeamAxes, beam_footprints, gaussian_areas
from mi_speckle.endpoints.beam.beamlets import Beamlets, order_of_beamlets
from mi_speckle.endpoints.beam.launchers import shared_launchers
from mi_speckle.endpoints.beam.legs import BeamLegs, BeamRoutes
from mi_speckle.endpoints.beam.passing import PassingBeams, mixed
from mi_speckle.endpoints.beam.traced import is_traced, sums_of, traced_legs
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.estimators.photons.cone_legs import ConeLegs, cone_legs
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.legs.choice import source_legs
from mi_speckle.legs.interface import Leg, Legs, Sites, Visit
from mi_speckle.legs.perturbation import Perturbation
from mi_speckle.mean import unscattered
from mi_speckle.mean.beamlets import traced_mean
from mi_speckle.paths.flight import flight_of
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Launchers, Source
from mi_speckle.run.flaws import warn_of_limits

_MIXED_IN_KERNELS = 8  # times that a beamlet is used, from which a field is summed by beamlet and mixed afterwards
_PARTS = 32  # neighbouring beamlets then share a SIMD packet, and are mostly all dark or all lit
_SLOW_LEGS = 10_000  # for each vertex


@dataclass(frozen=True, kw_only=True)
class Mixtures(BeamAxes, Source):
    """Its own waists and foci are of Gaussian beams about as wide and as strong, which stand in where that will do."""

    beamlets: Beamlets
    mixing: sparse.csr_array  # sources x beamlets
    images: Array | None = None  # as they were given

    @property
    def emitters(self) -> Source:
        return self.beamlets.take(np.unique(self.mixing.indices))

    def as_beamlets(self) -> tuple[BeamAxes, sparse.csr_array]:
        return self.beamlets, self.mixing

    def take(self, rows: Array | slice) -> Mixtures:
        return replace(super().take(rows), mixing=self.mixing[rows], images=None)

    @property
    def fingerprint_items(self) -> tuple[Any, ...]:
        return *super().fingerprint_items, *self.beamlets.fingerprint_items, self.mixing.data, self.mixing.indices

    @property
    def leg_count(self) -> int:
        return self.mixing.nnz

    def in_scene(self, boundary: Boundary, settings: Settings) -> Mixtures:
        return replace(
            super().in_scene(boundary, settings),
            footprint=beam_footprints(self, settings.wavelength, boundary, 0.0),
            beamlets=self.beamlets.in_scene(boundary, settings),
        )

    def launchers(self, boundary: Boundary, settings: Settings) -> Launchers:
        strengths = abs(self.mixing) ** 2
        powers = strengths.T @ (1 / strengths.sum(axis=1))
        shared = shared_launchers(self.beamlets, powers, boundary, settings, self.waist.min())
        return Launchers(shared.ends, np.asarray(strengths[:, shared.sources].argmax(axis=0)).ravel())

    def before_optics(self, settings: Settings) -> Source:
        is_reused = self.mixing.nnz > _MIXED_IN_KERNELS * len(self.beamlets)
        is_mixed_afterwards = is_reused and settings.is_field and not settings.paired
        return replace(self.beamlets, mixing=self.mixing) if is_mixed_afterwards else self

    def mixed(self, values: Array) -> Array:
        by_beamlet = values.reshape(-1, len(self.beamlets), values.shape[-1] // len(self.beamlets))
        return mixed(self.mixing, by_beamlet).reshape(*values.shape[:-1], -1)

    def mode_areas(self, settings: Settings) -> Array:
        return gaussian_areas(self.waist, settings.dimension)

    def variables(self) -> dict[str, Any]:
        if self.images is None:
            return {"source_waist": self.waist, "source_focus": self.focus}
        return {"source_image": (self.images, ("row", "column"))}

    def describe(self, settings: Settings, order: int | None) -> str:
        line = f"sources: {len(self):,}, as sums of {len(self.beamlets):,} beamlets"
        return line if order is None else f"{line}\norder of a beamlet's legs: {order}"


def mixtures_of(beamlets: Beamlets, mixing: sparse.csr_array, like: BeamAxes, settings: Settings) -> Mixtures:
    """``like`` has the Gaussian beams that stand in. Each mixture's strength goes into its amplitude."""
    divergence, dimension = beamlets.divergences(settings.wavelength)[:, None], settings.dimension
    places = np.hstack([beamlets.vectors / divergence, beamlets.focus / beamlets.waist[:, None]])
    near = KDTree(places).sparse_distance_matrix(KDTree(places), 4.5, output_type="ndarray")
    overlaps = sparse.csr_array((np.exp(-(near["v"] ** 2) / 2), (near["i"], near["j"])))
    weighted = mixing * np.sqrt(gaussian_areas(beamlets.waist, dimension))
    scale = np.sqrt(((weighted @ overlaps) * weighted.conj()).sum(axis=1).real / gaussian_areas(like.waist, dimension))
    if not scale.all():
        raise SpeckleError(f"wavefront: image {np.argmin(scale)} is dark wherever light could pass. Leave it out.")
    own = vars(like) | {"amplitude": like.amplitude * scale}
    return Mixtures(**own, beamlets=beamlets, mixing=sparse.csr_array(mixing / scale[:, None]))


def _routes_to_scatterers(problem: Problem) -> BeamRoutes:
    assert isinstance(problem.sources, Mixtures)
    return BeamRoutes(problem.sources.beamlets.reversed(), problem, problem.built(flight_of), to_scatterers=True)


choose_order.register(Mixtures, order_of_beamlets)


@source_legs.register(Mixtures)
def _legs(sources: Mixtures, problem: Problem, effort: int, order: int) -> Legs:
    if is_traced(problem, order):
        return traced_legs(problem, order)
    routes = problem.built(_routes_to_scatterers)
    return MixedLegs(BeamLegs(sources.beamlets.reversed(), routes, routes.of_endpoint, None), sources.mixing, order)


@unscattered.register(Mixtures)
def _unscattered(sources: Mixtures, problem: Problem) -> Array:
    if is_traced(problem):
        return traced_mean(problem, problem.built(sums_of))
    return PassingBeams(sources.beamlets, problem).at_views(sources.mixing)


@warn_of_limits.register(Mixtures)
def _warn_of_limits(sources: Mixtures, problem: Problem) -> None:
    if not problem.adds_powers and (legs := problem.before_optics.sources.leg_count) > _SLOW_LEGS:
        warn(
            f"Each vertex is lit by {legs:,} beamlets, and two cores trace about 1e7 a second. Use fewer pixels or "
            "tight foci; for many images, use speckle_field, which mixes them afterwards."
        )


@cone_legs.register(Mixtures)
def _cone_legs(sources: Mixtures, problem: Problem, width: float) -> Legs:
    return _WeightedLegs(ConeLegs(sources.beamlets.reversed(), problem, width), sources.mixing)


@dataclass(eq=False)
class _WeightedLegs:
    """The legs to weighted sums of beamlets. ``mixing`` is sources x beamlets."""

    beamlets: Any
    mixing: sparse.csr_array

    def __post_init__(self) -> None:
        self.size = self.mixing.shape[0]
        self.most_legs, self.load = 64 * self.beamlets.most_legs, 32 * self.beamlets.load

    def subset(self, rows: Array) -> Legs:
        return replace(self, mixing=self.mixing[rows])

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        first, member = Column(mi.UInt32, self.mixing.indptr), Column(mi.UInt32, self.mixing.indices)
        weight, end, fold = Column(mi.Complex2f, self.mixing.data), first[endpoint + 1], self.beamlets.folder()

        def visit_beamlet(entry: mi.UInt32, state: Any) -> tuple[mi.UInt32, Any]:
            def visit_weighted(state: Any, leg: Leg) -> Any:
                return visit(state, replace(leg, value=leg.value * weight[entry]))

            return entry + 1, fold(sites, row, member[entry], visit_weighted, state)

        start = (first[endpoint] + dr.zeros(mi.UInt32, dr.width((row, endpoint))), state)
        return dr.while_loop(start, lambda entry, _: entry < end, visit_beamlet, label="beamlets")[1]


@dataclass(eq=False)
class MixedLegs(_WeightedLegs):
    """Those legs through flat faces, where each beamlet is a sum of plane waves."""

    order: int = 1

    def __post_init__(self) -> None:
        self.beamlets = replace(self.beamlets, order=self.order)
        self.routes, self.endpoints = self.beamlets.routes, self.beamlets.endpoints
        super().__post_init__()

    def divided(self) -> Legs:
        if self.mixing.nnz < 2 * _PARTS * self.size:
            return self
        entries = self.mixing.tocoo()
        rows = entries.row * _PARTS + np.arange(entries.nnz) % _PARTS
        shape = self.size * _PARTS, self.mixing.shape[1]
        return replace(self, mixing=sparse.csr_array((entries.data, (rows, entries.col)), shape))

    def perturbed(self, perturbation: Perturbation) -> Legs:
        return replace(self, beamlets=self.beamlets.perturbed(perturbation))
