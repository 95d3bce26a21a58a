"""What the renderer asks of a list of sources. The kinds are in ``endpoints``."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mi_speckle import tuning
from mi_speckle.arrays import Array, grid_clusters
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.settings import Settings

_ALIKE = 0.05  # radians: well within the lobe of tissue


@dataclass(frozen=True)
class Launchers:
    """The plane waves and points whose light is followed to find where walks begin."""

    ends: Endpoints
    sources: Array  # for each launcher, the row of a source that it represents


@dataclass(frozen=True)
class Source(Endpoints):
    """A list of illuminations, one in each row. Their fields are computed separately."""

    role = "source"
    follows_its_vector = True  # whether changing a row's vector only tilts or moves that source

    @property
    def family(self) -> str | None:
        """Emitters of one family can be ``joined``. An emitter without a family is a group by itself."""
        return None

    def joined(self, parts: Sequence[Source]) -> Source:
        """Several emitters of one family as one list. ``self`` is of the most general kind among them."""
        return type(self)(**vars(Endpoints.join(parts)))

    @property
    def groups(self) -> list[tuple[Array, Source]]:
        """The runs of consecutive rows that are of one kind, in order. Each item is a run's rows and its sources."""
        return [(np.arange(len(self)), self)]

    @property
    def emitters(self) -> Source:
        """The simple sources that launch photons for these sources."""
        return self

    def launchers(self, boundary: Boundary, settings: Settings) -> Launchers:
        """The launchers of walks. Each costs a leg at every vertex, so a few represent many plane waves."""
        if len(self) <= tuning.MOST_LAUNCHING_SOURCES or self.is_point.any() or self.is_confined:
            return Launchers(self, np.arange(len(self)))
        step = _ALIKE
        while len(centres := grid_clusters(self.vectors, step)[0]) > tuning.MOST_LAUNCHING_SOURCES:
            step *= 1.3
        rows = np.unique(KDTree(self.vectors).query(centres)[1])
        return Launchers(self.take(rows), rows)

    def mode_areas(self, settings: Settings) -> Array:
        """Each source's power at an amplitude of 1. It is infinite unless the source's mode has a finite size."""
        return np.full(len(self), np.inf)

    @property
    def leg_count(self) -> int:
        """The number of waves that light each vertex."""
        return len(self)

    def before_optics(self, settings: Settings) -> Source:
        """The sources that legs reach. They differ from ``self`` if its rows are sums of simpler waves."""
        return self

    def mixed(self, values: Array) -> Array:
        """Maps the last axis of ``values`` from ``before_optics`` x views to these sources x views."""
        return values

    def summed(self, amplitudes: Array) -> Array:
        """Adds up the columns of ``amplitudes`` (rows x sources) into one column for each source of the scene."""
        return amplitudes

    def walks_for_field(self, terms_wanted: float, terms_a_walk: Array) -> float:
        """The number of walks that gives a field ``terms_wanted`` effective terms.

        ``terms_a_walk`` comes from a pilot run. It has an entry for each lit source, and a last one for all together.
        """
        return terms_wanted / terms_a_walk[:-1].min()

    def describe(self, settings: Settings, order: int | None) -> str:
        points = int(self.is_point.sum())
        return f"sources: {len(self) - points} plane waves, {points} points"


def by_group(order: Any, groups: Sized) -> tuple[Any, ...]:
    """The order of the legs for each group of sources, from one order for all or a tuple of them."""
    return order if isinstance(order, tuple) else (order,) * len(groups)
