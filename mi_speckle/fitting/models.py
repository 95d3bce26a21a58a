"""The model of a curve from the sums of a render: the mean over each column's views, with a bound on its bias.

A pixel of a large camera has few paths, so its g1 or contrast is biased, like any ratio, modulus or root of noisy sums.
A mean over the pixels reduces their noise, but not their bias.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from mi_speckle.arrays import Array, power
from mi_speckle.differentiation.quantities import Quantity, Sums, slopes_of

_UNSEEN_DEVIATIONS = 2  # views without an estimate may differ from the others by this many standard deviations


class Estimator(Protocol):
    """The part of a ``Quantity`` that a forward pass needs."""

    like: str

    def estimates(self, sums: Sums) -> Array: ...


@dataclass
class SquaredG1:
    """An estimator of |g1|^2 from products of different groups of walks. The square of a noisy sum is too large."""

    like: str

    def estimates(self, sums: Sums) -> Array:
        groups = sums[self.like]
        total, squares = groups.sum(axis=0), power(groups).sum(axis=0)
        without_each = [power(total - group) - squares + power(group) for group in groups]
        products = np.array([power(total) - squares, *without_each])
        return products / np.where(products[:, :, :1] > 0, products[:, :, :1], np.nan)


@dataclass
class Model:
    """The rendered curves. Estimate 0 is from all groups of walks, and estimate n is without group n (a jackknife)."""

    values: Array  # estimates x positions x columns; NaN where too little light has reached a column
    biases: Array  # kinds of bias x positions x columns: systematic errors that more walks would reduce
    has_dark_views: bool


@dataclass
class MeanOverViews:
    """The mean of an estimator over the views of each column that have light in ``groups_needed`` groups."""

    estimator: Estimator
    by_view: Callable[[Array], Array]  # reshapes the estimates to estimates x positions x columns x views
    light: Callable[[Sums], Array]  # groups x columns x views
    groups_needed: int
    exponent: int  # 2 for the root mean square

    def slopes(self, sums: Sums, changes: Sums) -> Array:
        """The derivatives of the estimates, from the sums and the derivatives of the sums."""
        return slopes_of(cast(Quantity, self), sums, changes)

    @property
    def like(self) -> str:
        return self.estimator.like

    def estimates(self, sums: Sums) -> Array:
        return self._mean(*self._views(sums))

    def unbiased(self, sums: Sums) -> Model:
        """The model without the bias that falls as 1 / walks, which the jackknife removes.

        A bias of equal size may remain, and is returned as a systematic error.
        """
        views, is_known = self._views(sums)
        means, counts = self._mean(views, is_known), (self.light(sums) > 0).sum(axis=0)
        # The jackknife uses only the views that every estimate has. The missing views are allowed for below.
        common = self._mean(views, np.asarray(is_known.all(axis=0)))
        bias = np.nan_to_num((len(common) - 2) * (common[1:].mean(axis=0) - common[0]))
        known = np.maximum(is_known[0].sum(axis=-1), 1)
        spread = np.sqrt(np.sum((views[0] - means[0][..., None]) ** 2, axis=-1, where=is_known[0]) / known)
        missing = _dim_views(counts, self.groups_needed)
        unseen = _UNSEEN_DEVIATIONS * spread * missing / (missing + known)
        return Model(means - bias, np.array([bias, unseen]), not counts.all())

    def _views(self, sums: Sums) -> tuple[Array, Array]:
        """The estimates for each view, and a mask of those that are valid."""
        views, is_lit = self.by_view(self.estimator.estimates(sums)), self.light(sums) > 0
        counts = is_lit.sum(axis=0)
        is_reached = np.concatenate([counts[None], counts - is_lit]) >= self.groups_needed
        return views, is_reached[:, None] & np.isfinite(views)

    def _mean(self, views: Array, is_known: Array) -> Array:
        known, total = is_known.sum(axis=-1), np.sum(views**self.exponent, axis=-1, where=is_known)
        return (total / np.where(known, known, np.nan)) ** (1 / self.exponent)


def _dim_views(counts: Array, groups_needed: int) -> Array:
    """For each column, the number of views that receive light but have no estimate yet.

    A view that no walk has reached may be dark background. Chao's estimator of unseen species gives the number that are
    not dark, from the numbers of views that one group and two groups have reached.
    """
    never, once, twice = ((counts == groups).sum(axis=-1) for groups in range(3))
    return np.minimum(never, once * (once - 1) / (2 * twice + 2)) + once * (groups_needed > 1)
