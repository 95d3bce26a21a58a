"""The layout of an image."""

from dataclasses import dataclass

import numpy as np

from mi_speckle.arrays import Array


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


def grains_and_steps(grid: Grid, wavelength: float, light_moments: Array) -> list[tuple[float, float]]:
    """For each side of a grid that has several pixels: the angle of a speckle grain, and the step between pixels.

    A grain's angle is wavelength / (width of the lit part of the medium). ``light_moments`` gives that width.
    """
    centre = light_moments[3, :3]
    spread = grid.axes.T @ (light_moments[:3, :3] - np.outer(centre, centre)) @ grid.axes
    return [
        (wavelength / np.sqrt(12 * variance), np.diff(pixels).min())
        for pixels, variance in zip((grid.x, grid.y), spread.diagonal(), strict=False)
        if len(pixels) > 1 and variance > 0
    ]
