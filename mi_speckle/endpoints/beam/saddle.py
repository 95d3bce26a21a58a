"""A Gaussian beam's integral over its plane waves, at one point.

About the wave whose ray passes the point, the phase is nearly quadratic in t, so the integrand is a complex Gaussian
times a smooth remainder: attenuation, Fresnel's factors, the particle's amplitude and the rest of the phase.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import phasor

_STEP = 0.125  # of t, in finite differences
STENCIL = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))
_DARK = -12  # the logarithm of an amplitude that is left out
_MOST_STEPS = 8

Phases = Callable[["list[mi.Vector2d]"], "list[mi.Float64]"]  # radians, for each t


@dataclass
class Saddle:
    """Vectors have a part for each principal axis of the phase, which is phase + slope d + curvature d^2 / 2."""

    t: mi.Vector2d
    axis: mi.Vector2d
    phase: mi.Float64
    slope: mi.Vector2d
    curvature: mi.Vector2d

    def place(self, step: mi.Vector2d) -> mi.Vector2d:
        return self.t + self.axis * step.x + mi.Vector2d(-self.axis.y, self.axis.x) * step.y

    def phase_at(self, step: mi.Vector2d) -> mi.Float64:
        return self.phase + dr.dot(step, self.slope + self.curvature * step / 2)

    @property
    def own(self) -> mi.Vector2d:
        """t along the principal axes."""
        return _turned(self.t, self.axis)

    @property
    def gaussians(self) -> list[tuple[mi.Complex2d, mi.Complex2d]]:
        """Precision and mean, along each axis."""
        precisions = [mi.Complex2d(2, -curvature) for curvature in self.curvature]
        return [(p, mi.Complex2d(-2 * self.own[n], self.slope[n]) / p) for n, p in enumerate(precisions)]

    @property
    def exponent(self) -> mi.Complex2d:
        return sum(
            (p * mean * mean * 0.5 for p, mean in self.gaussians), mi.Complex2d(-dr.squared_norm(self.t), self.phase)
        )

    @property
    def is_lit(self) -> mi.Bool:
        return self.exponent.real > _DARK

    @property
    def middle(self) -> mi.Vector2d:
        return mi.Vector2d(*(mean.real for _, mean in self.gaussians))

    @property
    def width(self) -> mi.Vector2d:
        return dr.rsqrt(dr.sqrt(4 + self.curvature * self.curvature))

    def integral(self) -> mi.Complex2f:
        first, second = (dr.sqrt(2 / mi.Complex2f(precision)) for precision, _ in self.gaussians)
        exponent = self.exponent
        return first * second * phasor(exponent.imag / dr.two_pi) * dr.exp(mi.Float(exponent.real))


def find_saddle(phases: Phases, dimension: int, size: int) -> Saddle:
    """By Newton's method."""
    offsets = STENCIL[: 7 if dimension == 3 else 3]

    def expand(t: mi.Vector2d) -> Saddle:
        middle, *others = phases([t + mi.Vector2d(offset) * _STEP for offset in offsets])
        ahead, behind = ([(value - middle) / _STEP for value in others[n::2]] + [0, 0] for n in range(2))
        xx, yy, diagonal = (mi.Float64(ahead[n] + behind[n]) / _STEP for n in range(3))
        slope = mi.Vector2d(ahead[0] - behind[0], ahead[1] - behind[1]) / 2
        if dimension == 2:
            return Saddle(t, mi.Vector2d(1, 0), middle, slope, mi.Vector2d(xx, 0))
        twice_xy = diagonal - xx - yy
        sin, cos = dr.sincos(dr.select(twice_xy == 0, dr.select(xx < yy, dr.pi, 0), dr.atan2(twice_xy, xx - yy)) / 2)
        axis, split = mi.Vector2d(cos, sin), dr.sqrt(twice_xy**2 + (xx - yy) ** 2)
        return Saddle(t, axis, middle, _turned(slope, axis), (xx + yy + mi.Vector2d(split, -split)) / 2)

    def advance(_: mi.Bool, steps: mi.UInt32, saddle: Saddle) -> tuple[mi.Bool, mi.UInt32, Saddle]:
        saddle = expand(saddle.place(saddle.middle))
        is_far = dr.norm(saddle.middle / saddle.width) > 0.3
        return is_far & saddle.is_lit & (steps < _MOST_STEPS), steps + 1, saddle

    start = Saddle(mi.Vector2d(0), mi.Vector2d(1, 0), mi.Float64(0), mi.Vector2d(0), mi.Vector2d(0))
    return dr.while_loop((dr.ones(mi.Bool, size), mi.UInt32(1), start), lambda on, *_: on, advance, label="saddle")[2]


def _turned(vector: mi.Vector2d, axis: mi.Vector2d) -> mi.Vector2d:
    return mi.Vector2d(dr.dot(vector, axis), vector.y * axis.x - vector.x * axis.y)
