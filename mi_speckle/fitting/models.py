"""A curve's model from the sums of a render: the mean over each column's views, with its bias removed and bounded.

A pixel of a large camera has few paths, so its g1 or contrast is biased, as any ratio, modulus or root of noisy sums
is. A mean over the pixels averages their noise away, but not their bias.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from mi_speckle.arrays import Array, power
from mi_speckle.differentiation.quantities import Quantity, Sums, slopes_of

_UNSEEN_DEVIATIONS = 2  # by which views without an estimate may differ from the others, in the others' spread


class Estimating(Protocol):
    """The half of a ``Quantity`` that a forward pass needs."""

    like: str

    def estimates(self, sums: Sums) -> Array: ...


@dataclass
class SquaredG1:
    """|g1|^2 from products of different groups of walks, because the square of a noisy sum is too large."""

    like: str

    def estimates(self, sums: Sums) -> Array:
        groups = sums[self.like]
        total, squares = groups.sum(axis=0), power(groups).sum(axis=0)
        products = np.array([power(total) - squares, *(power(total - own) - squares + power(own) for own in groups)])
        return products / np.where(products[:, :, :1] > 0, products[:, :, :1], np.nan)


@dataclass
class Model:
    """Estimates come from all groups of walks, and then from all but each."""

    values: Array  # estimates x positions x columns; NaN where too little light has reached a column
    biases: Array  # some x positions x columns: systematic errors that more walks would reduce
    has_dark_views: bool


@dataclass
class MeanOverViews:
    """A view counts once enough groups of walks have brought it light."""

    estimator: Estimating
    by_view: Callable[[Array], Array]  # lays its estimates out as estimates x positions x columns x views
    light: Callable[[Sums], Array]  # groups x columns x views
    groups_needed: int
    exponent: int  # 2 for the root mean square

    def slopes(self, sums: Sums, changes: Sums) -> Array:
        return slopes_of(cast(Quantity, self), sums, changes)

    @property
    def like(self) -> str:
        return self.estimator.like

    def estimates(self, sums: Sums) -> Array:
        return self._mean(*self._views(sums))

    def unbiased(self, sums: Sums) -> Model:
        """The jackknife removes the bias that falls as 1 / walks. As much again may be left, and counts as an error."""
        views, is_known = self._views(sums)
        means, counts = self._mean(views, is_known), (self.light(sums) > 0).sum(axis=0)
        # Views that drop out are no such bias, and count below.
        steady = self._mean(views, np.asarray(is_known.all(axis=0)))
        bias = np.nan_to_num((len(steady) - 2) * (steady[1:].mean(axis=0) - steady[0]))
        known = np.maximum(is_known[0].sum(axis=-1), 1)
        spread = np.sqrt(np.sum((views[0] - means[0][..., None]) ** 2, axis=-1, where=is_known[0]) / known)
        missing = _dim_views(counts, self.groups_needed)
        unseen = _UNSEEN_DEVIATIONS * spread * missing / (missing + known)
        return Model(means - bias, np.array([bias, unseen]), not counts.all())

    def _views(self, sums: Sums) -> tuple[Array, Array]:
        """The estimates of each view, and which of them count."""
        views, is_lit = self.by_view(self.estimator.estimates(sums)), self.light(sums) > 0
        counts = is_lit.sum(axis=0)
        is_reached = np.concatenate([counts[None], counts - is_lit]) >= self.groups_needed
        return views, is_reached[:, None] & np.isfinite(views)

    def _mean(self, views: Array, is_known: Array) -> Array:
        known, total = is_known.sum(axis=-1), np.sum(views**self.exponent, axis=-1, where=is_known)
        return (total / np.where(known, known, np.nan)) ** (1 / self.exponent)


def _dim_views(counts: Array, groups_needed: int) -> Array:
    """For each column, the views that get light but have no estimate yet.

    Those without any light may be dark background. Chao's estimator of unseen species tells how many of them are not,
    from the numbers of views that one and two groups have reached.
    """
    never, once, twice = ((counts == groups).sum(axis=-1) for groups in range(3))
    return np.minimum(never, once * (once - 1) / (2 * twice + 2)) + once * (groups_needed > 1)
