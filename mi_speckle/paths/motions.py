"""The particles' motion in kernels, by their type and place."""

from __future__ import annotations

from collections.abc import Sequence

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Column
from mi_speckle.media.motion import Motion
from mi_speckle.media.voxels import VoxelField


class Motions:
    def __init__(self, motions: Sequence[Motion]):
        self.has_flow = any(motion.top_speed for motion in motions)
        self.clocks = list(dict.fromkeys(motion.clock for motion in motions if motion.diffusion))
        self._keeps_clock = [Column(mi.Bool, [motion.clock == clock for motion in motions]) for clock in self.clocks]
        self._diffusion = Column(mi.Float64, [motion.diffusion for motion in motions])
        self._velocity = Column(mi.Vector3d, [motion.velocity for motion in motions])
        self._factors = {n: VoxelField(m.diffusion_grid) for n, m in enumerate(motions) if m.diffusion_grid}
        self._flows = {n: list(map(VoxelField, m.velocity_grids)) for n, m in enumerate(motions) if m.velocity_grids}

    def diffusion(self, kind: mi.UInt32, point: mi.Vector3d) -> mi.Float64:
        value = self._diffusion[kind]
        for number, factor in self._factors.items():
            value = dr.select(kind == number, value * mi.Float64(factor.at(point)), value)
        return value

    def diffusions(self, kind: mi.UInt32, point: mi.Vector3d) -> list[mi.Float64]:
        """For each of ``clocks``: the diffusion coefficient where the particle follows that clock, and 0 elsewhere."""
        value = self.diffusion(kind, point)
        return [value if len(self.clocks) == 1 else dr.select(keeps[kind], value, 0) for keeps in self._keeps_clock]

    def velocity(self, kind: mi.UInt32, point: mi.Vector3d) -> mi.Vector3d:
        value = self._velocity[kind]
        for number, flow in self._flows.items():
            value = dr.select(kind == number, value + mi.Vector3d(*(mi.Float64(f.at(point)) for f in flow)), value)
        return value
