"""What the renderer asks of a list of sources. The kinds are in ``endpoints``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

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
    """The plain waves and points along whose light walks begin."""

    ends: Endpoints
    sources: Array  # for each, the row of a source that it stands for


@dataclass(frozen=True)
class Source(Endpoints):
    """Each row is a separate illumination."""

    role = "source"
    follows_its_vector = True  # so that another vector is the same source, tilted or moved

    @property
    def family(self) -> str | None:
        """Emitters of one family can be ``joined``. An emitter without a family is a group by itself."""
        return None

    def joined(self, parts: Sequence[Source]) -> Source:
        """Several emitters of this family as one list of this kind, which is the richest among them."""
        return type(self)(**vars(Endpoints.join(parts)))

    @property
    def groups(self) -> list[tuple[Array, Source]]:
        """The runs of rows that are of one kind, in their order: each run's rows, and its sources."""
        return [(np.arange(len(self)), self)]

    def launchers(self, boundary: Boundary, settings: Settings) -> Launchers:
        """Each of those costs a leg at every vertex, so a long list of plane waves has a few that stand for all."""
        if len(self) <= tuning.MOST_LAUNCHING_SOURCES or self.is_point.any() or self.is_confined:
            return Launchers(self, np.arange(len(self)))
        step = _ALIKE
        while len(centres := grid_clusters(self.vectors, step)[0]) > tuning.MOST_LAUNCHING_SOURCES:
            step *= 1.3
        rows = np.unique(KDTree(self.vectors).query(centres)[1])
        return Launchers(self.take(rows), rows)

    def mode_areas(self, settings: Settings) -> Array:
        """Each one's power for an amplitude of 1, if it has a mode of finite size; else infinite."""
        return np.full(len(self), np.inf)

    @property
    def leg_count(self) -> int:
        """How many waves light each vertex."""
        return len(self)

    def before_optics(self, settings: Settings) -> Source:
        """The sources that legs reach, if these are sums of those."""
        return self

    def mixed(self, values: Array) -> Array:
        """Along the last axis, from those sources x views to these."""
        return values

    def summed(self, amplitudes: Array) -> Array:
        """Rows x sources, as the scene's own sources add these up."""
        return amplitudes

    def walks_for_field(self, terms_wanted: float, terms_a_walk: Array) -> float:
        """``terms_a_walk`` is a pilot's, for each source that it lit and then for all of them pooled."""
        return terms_wanted / terms_a_walk[:-1].min()

    def describe(self, settings: Settings, order: int | None) -> str:
        points = int(self.is_point.sum())
        return f"sources: {len(self) - points} plane waves, {points} points"
