"""Black surfaces. They may be open, lie on another face or cut through a body, so they are traced apart."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..arrays import Array


@dataclass(frozen=True)
class Masks:
    scene: mi.Scene
    triangles: list[Array]  # of each mask, with the round ones in facets ...
    sag: float  # ... that stray from them by this much at most

    def block(self, origin: mi.Vector3d, direction: mi.Vector3d, length: mi.Float64, active: mi.Bool) -> mi.Bool:
        ray = mi.Ray3f(mi.Point3f(origin), mi.Vector3f(direction))
        ray.maxt = dr.minimum(mi.Float(length), dr.largest(mi.Float))
        return self.scene.ray_test(ray, coherent=False, active=active) & active
