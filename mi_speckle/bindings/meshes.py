"""What the shapes share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.bindings.live import Live


def set_up_mesh(shape: mi.Mesh, live: Live, arrays_of: Callable[[Any], tuple[Array, Array]], is_flat: bool) -> None:
    shape.arrays_of, shape.is_flat = arrays_of, is_flat
    _fill(shape, live)


def mesh_plugin(shape_class: Any) -> Any:
    def traverse(self: Any, callback: mi.TraversalCallback) -> None:
        mi.Mesh.traverse(self, callback)
        if self.live is not None:
            self.live.show(callback)

    def parameters_changed(self: Any, keys: Sequence[str] = ()) -> None:
        if self.live is not None and self.live.owns_any(keys):
            self.live.update(keys)
            _fill(self, self.live)
        else:
            mi.Mesh.parameters_changed(self, keys)

    shape_class.traverse, shape_class.parameters_changed = traverse, parameters_changed
    return shape_class


def _fill(shape: mi.Mesh, live: Live) -> None:
    vertices, faces = shape.arrays_of(live.value)
    shape.live = None  # so that filling sees a plain mesh
    parameters = mi.traverse(shape)
    floats, integers = type(parameters["vertex_positions"]), type(parameters["faces"])
    parameters["vertex_positions"] = floats(vertices.ravel().astype(np.float32))
    parameters["faces"] = integers(faces.ravel().astype(np.uint32))
    if not shape.is_flat:
        parameters["vertex_normals"] = floats(np.zeros(vertices.size, np.float32))
    parameters.update()
    if not shape.is_flat:
        shape.recompute_vertex_normals()
    shape.live = live
