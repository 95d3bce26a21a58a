"""Sources and views: where paths begin and end."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Grid:
    """Pixel centres: degrees from the axis for directions, scene units from the middle for points."""

    x: Array
    y: Array
    units: str
    axes: Array  # 3 x 3; the columns are the grid's x, y and normal in the world

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)


@dataclass(frozen=True)
class Endpoints:
    vectors: Array  # n x 3: a position where is_point, else a unit direction of travel
    is_point: Array
    amplitude: Array
    angles: Array | None = None  # degrees, where the list was given as angles
    grid: Grid | None = None

    @staticmethod
    def of(
        vectors: Array,
        *,
        points: bool,
        amplitude: float = 1.0,
        angles: Array | None = None,
        grid: Grid | None = None,
    ) -> Endpoints:
        size = len(vectors)
        return Endpoints(vectors, np.full(size, points), np.full(size, amplitude), angles, grid)

    @staticmethod
    def join(parts: list[Endpoints]) -> Endpoints:
        if len(parts) == 1:
            return parts[0]
        return Endpoints(
            np.concatenate([part.vectors for part in parts]),
            np.concatenate([part.is_point for part in parts]),
            np.concatenate([part.amplitude for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.vectors)

    def take(self, rows: Array | slice) -> Endpoints:
        return Endpoints(self.vectors[rows], self.is_point[rows], self.amplitude[rows])

    def reversed(self) -> Endpoints:
        """The same endpoints with the light travelling the other way: sources as views, or the converse."""
        return replace(self, vectors=np.where(self.is_point[:, None], self.vectors, -self.vectors))
