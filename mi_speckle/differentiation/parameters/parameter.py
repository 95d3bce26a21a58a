"""What is asked of every parameter that can be differentiated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column
from mi_speckle.differentiation.variations import Basis, Even, Variation, Voxelwise
from mi_speckle.errors import SpeckleError
from mi_speckle.media.grids import Voxels
from mi_speckle.media.medium import Medium, ParticleType
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.problem.problem import Problem

Holder = tuple[int, str]  # the address of a Mitsuba object, and the key of one of its own parameters


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameter(ABC):
    name: str
    medium: int  # its number among the boundary's
    value: Array  # as Mitsuba holds it; NaN for what has no one value
    voxels: Voxels | None = None  # where its entries lie, if it is a grid
    kinds: tuple[int, ...] = ()  # the medium's types of particle to which it belongs
    holder: Holder | None = None
    entry: int | None = None  # its place in its holder, if that holds others too

    limits: ClassVar[tuple[float, float]] = (0, np.inf)
    # What it sets, and in which way. Two ways to set one thing cannot be fitted together.
    family: ClassVar[tuple[str, str] | None] = None

    @property
    def is_number(self) -> bool:
        return self.value.ndim == 0

    @property
    def can_be_mapped(self) -> bool:
        """Whether ``variation`` takes a basis."""
        return True

    @abstractmethod
    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        """``basis`` spreads a number over space, for a map."""

    def changed(self, medium: Medium, value: float) -> Medium:
        """With another value in place of its own, which is a number."""
        raise NotImplementedError

    def flattened(self, tangent: Array, problem: Problem) -> Array:
        """From the layout of ``value`` to the variation's entries."""
        return np.reshape(tangent, self.value.shape).T.ravel()

    def shaped(self, gradients: Array, problem: Problem) -> Array:
        """The transpose of ``flattened``, for each row."""
        return np.stack([row.reshape(self.value.shape[::-1]).T for row in gradients])

    def _basis(self, given: Basis | None, bounds: Array | None = None) -> Basis:
        return given or (Even() if self.voxels is None else Voxelwise(self.voxels, bounds))

    def _medium(self, problem: Problem) -> Medium:
        return problem.boundary.media[self.medium]

    def _regions(self, problem: Problem) -> Column:
        """Whether its medium fills each."""
        return Column(mi.Bool, [region.medium is self._medium(problem) for region in problem.boundary.regions])

    def _members(self, problem: Problem, kinds: tuple[int, ...] | None = None) -> Column:
        """By the kernels' number of a type. The one after the last is a photon's at a rough face."""
        own = [self._medium(problem).types[number] for number in (self.kinds if kinds is None else kinds)]
        return Column(mi.Bool, [*(kind in own for kind in problem.built(scattering_of).types), False])

    def _with_types(self, medium: Medium, changed: dict[int, ParticleType]) -> Medium:
        return replace(medium, types=[changed.get(number, kind) for number, kind in enumerate(medium.types)])

    def _refuse_unsampled(self, is_unsampled: Array, finding: str, mend: str) -> None:
        if is_unsampled.any():
            where = (
                f" in {np.count_nonzero(is_unsampled):,} of {is_unsampled.size:,} entries"
                if is_unsampled.size > 1
                else ""
            )
            raise SpeckleError(
                f"{self.name} cannot be differentiated, as {finding}{where}: no walk scatters there, so none can tell "
                f"what more would do. {mend}"
            )

    def _retardation(self, problem: Problem, step: float) -> float:
        """The derivative of sigma_t x delay, which only legs feel. ``step`` leads to a valid value."""
        medium = self._medium(problem)
        if problem.adds_powers or not any(kind.amplitude and kind.amplitude.delay for kind in medium.types):
            return 0.0
        if not (self.is_number and np.isfinite(self.value) and medium.bounds is None):
            raise SpeckleError(
                f"{self.name} cannot be differentiated, as it changes how the particles of an uneven medium delay the "
                "wave. Differentiate sigma_t, or use a phase function without a phase, such as tabphase."
            )
        other = self.changed(medium, float(self.value) + step)
        return (other.typical_sigma_t * other.delay - medium.typical_sigma_t * medium.delay) / step
