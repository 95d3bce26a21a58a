"""Sources and views: where paths begin and end."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .camera import Camera, Pupil
from .pixels import Grid


@dataclass(frozen=True)
class Endpoints:
    vectors: Array  # n x 3: a position where is_point, else a unit direction of travel
    is_point: Array
    amplitude: Array
    angles: Array | None = None  # degrees, where the list was given as angles
    grid: Grid | None = None
    # Where the list holds Gaussian beams. The others have a waist of 0, and no spot.
    waist: Array | None = None
    focus: Array | None = None
    spot: Array | None = None  # a Spot for each
    camera: Camera | None = None  # whose pixels the points are
    pupil: Pupil | None = None  # whose directions these are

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

        def joined(name: str, blank: object) -> Array | None:
            columns = [getattr(part, name) for part in parts]
            if all(column is None for column in columns):
                return None
            filled = (
                np.repeat(np.array([blank]), len(p), axis=0) if c is None else c
                for p, c in zip(parts, columns, strict=True)
            )
            return np.concatenate(list(filled))

        return Endpoints(
            np.concatenate([part.vectors for part in parts]),
            np.concatenate([part.is_point for part in parts]),
            np.concatenate([part.amplitude for part in parts]),
            waist=joined("waist", 0.0),
            focus=joined("focus", np.zeros(3)),
            spot=joined("spot", None),
        )

    def __len__(self) -> int:
        return len(self.vectors)

    def take(self, rows: Array | slice) -> Endpoints:
        waist, focus, spot = (None if part is None else part[rows] for part in (self.waist, self.focus, self.spot))
        return Endpoints(self.vectors[rows], self.is_point[rows], self.amplitude[rows], None, None, waist, focus, spot)

    @property
    def middle(self) -> int:
        """The middle row, or that of the middle pixel."""
        height, width = self.grid.shape if self.grid else (1, len(self))
        return height // 2 * width + width // 2

    @property
    def has_beams(self) -> bool:
        return self.waist is not None and bool(self.waist.any())

    def reversed(self) -> Endpoints:
        """The same endpoints with the light travelling the other way: sources as views, or the converse."""
        return replace(self, vectors=np.where(self.is_point[:, None], self.vectors, -self.vectors))
