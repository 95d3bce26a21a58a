"""The sums along a path that describe it at every lag, gate and wavelength. A turn is n (w_in - w_out)."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Column
from mi_speckle.paths.flight import Photon
from mi_speckle.paths.guiding.branching import Scorer
from mi_speckle.paths.replay import Sums
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.problem.problem import Problem


class Summing(Scorer):
    """Only those that the render needs are kept.

    ``length`` is the optical length, and ``drift`` the sum of turn . velocity. ``spread0``, ``spread1``, ... are the
    sums of turn^2 x diffusion over the particles that keep each of the ``clocks``.
    """

    def __init__(self, problem: Problem):
        settings, scattering = problem.settings, problem.built(scattering_of)
        motions = [kind.motion for kind in scattering.types] if settings.times or settings.exposures else []
        self._index = problem.caster.index
        self._motions = scattering.motions
        self.clocks = list(dict.fromkeys(motion.clock for motion in motions if motion.diffusion))
        self._keeps = {
            f"spread{number}": Column(mi.Bool, [motion.clock == clock for motion in motions])
            for number, clock in enumerate(self.clocks)
        }
        self._names = ["length"] if settings.gates or settings.wavelengths else []
        self._names += ["drift"] if any(motion.top_speed for motion in motions) else []

    def zeros(self) -> Sums:
        return {name: mi.Float64(0) for name in (*self._names, *self._keeps)}

    def flown(self, sums: Sums, optical_length: mi.Float64) -> Sums:
        return sums | {"length": sums["length"] + optical_length} if "length" in sums else sums

    def turned(self, sums: Sums, kind: mi.UInt32, before: Photon, direction: mi.Vector3f) -> Sums:
        turn, sums = (before.direction - direction) * mi.Float(self._index[before.region]), dict(sums)
        if "drift" in sums:
            sums["drift"] = sums["drift"] + dr.dot(mi.Vector3d(turn), self._motions.velocity(kind, before.position))
        spread = mi.Float64(dr.squared_norm(turn)) * self._motions.diffusion(kind, before.position)
        for name, keeps in self._keeps.items():
            sums[name] = sums[name] + (dr.select(keeps[kind], spread, 0) if len(self._keeps) > 1 else spread)
        return sums
