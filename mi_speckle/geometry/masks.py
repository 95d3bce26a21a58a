"""Black surfaces. They may be open, lie on another face or cut through a body, so they are traced apart."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import drjit as dr
import mitsuba as mi

from ..arrays import Array
from .tracing_scene import mesh_of, scene_of


@dataclass(frozen=True)
class Masks:
    shapes: list[tuple[str, Array]]  # "mesh" and its triangles, or a round shape's plugin and its to_world
    triangles: list[Array]  # of each mask, with the round ones in facets ...
    sag: float  # ... that stray from them by this much at most

    def __reduce__(self) -> tuple[Any, ...]:
        return Masks, (self.shapes, self.triangles, self.sag)

    @cached_property
    def scene(self) -> mi.Scene:
        return scene_of(
            [
                mesh_of(data)
                if kind == "mesh"
                else mi.load_dict({"type": kind, "to_world": mi.ScalarTransform4f(data)})
                for kind, data in self.shapes
            ]
        )

    def block(self, origin: mi.Vector3d, direction: mi.Vector3d, length: mi.Float64, active: mi.Bool) -> mi.Bool:
        ray = mi.Ray3f(mi.Point3f(origin), mi.Vector3f(direction))
        ray.maxt = dr.minimum(mi.Float(length), dr.largest(mi.Float))
        return self.scene.ray_test(ray, coherent=False, active=active) & active
