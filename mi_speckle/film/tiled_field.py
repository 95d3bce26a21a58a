"""Fields on a grid that are summed tile by tile, with an error that is measured as they are."""

from __future__ import annotations

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.film.field import Field
from mi_speckle.film.tile_axes import Patch
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator


class TiledField(Field):
    def __init__(self, problem: Problem, estimator: Estimator, samples: int):
        super().__init__(problem, estimator, samples)
        self._sums["errors"] = np.zeros((2, len(problem.sources)))

    def _add_patches(self, frame: int, patches: list[Patch]) -> None:
        problem = self._problem
        assert problem.views.grid is not None
        images = self._sums["sum"].reshape(-1, self._frames, len(problem.sources), *problem.views.grid.shape)
        for realization, (rows, columns), values in patches:
            images[realization, frame, :, rows, columns] += values

    def details(self) -> dict[str, float]:
        return {"fourier_error": worst_error(self.state["errors"])}


def worst_error(errors: Array) -> float:
    """From each source's summed squared errors and powers."""
    return float(np.sqrt(errors[0] / np.maximum(errors[1], 1e-300)).max())
