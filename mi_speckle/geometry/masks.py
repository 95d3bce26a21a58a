"""Black surfaces. They may be open, lie on another face or cut through a body, so they are traced apart."""

from __future__ import annotations

from dataclasses import dataclass

from mi_speckle.arrays import Array


@dataclass(frozen=True)
class Masks:
    shapes: list[tuple[str, Array]]  # "mesh" and its triangles, or a round shape's plugin and its to_world
    triangles: list[Array]  # of each mask, with the round ones in facets ...
    sag: float  # ... that stray from them by this much at most
