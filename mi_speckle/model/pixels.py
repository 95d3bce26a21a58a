"""The layout of an image."""

from dataclasses import dataclass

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
