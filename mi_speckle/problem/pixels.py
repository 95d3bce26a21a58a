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
    """Along each side that has pixels: a grain's angle, and the step between pixels.

    That angle is the wavelength over the width of the lit part of the medium, which ``light_moments`` gives.
    """
    centre = light_moments[3, :3]
    spread = grid.axes.T @ (light_moments[:3, :3] - np.outer(centre, centre)) @ grid.axes
    return [
        (wavelength / np.sqrt(12 * variance), np.diff(pixels).min())
        for pixels, variance in zip((grid.x, grid.y), spread.diagonal(), strict=False)
        if len(pixels) > 1 and variance > 0
    ]
