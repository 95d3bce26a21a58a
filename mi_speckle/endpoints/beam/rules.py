"""Rules that choose some of a beam's plane waves, and weigh them to stand for all at one point.

The first node is always the saddle's own ray. A rule's order is no part of a kernel's code.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Column, phasor
from mi_speckle.endpoints.beam.saddle import Phases, Saddle

# Nodes along each axis, from the cheapest rule to the surest.
ORDERS = (1, 3, 5, 7, 25, 37, 53, 77)
_MOST_HERMITE = 7
_EXTENT = 3.0  # of t; the amplitude there is 1e-4
_NUDGE = 1e-3
_ALIAS = 0.85  # turns from node to node at which a wave is left out; at 1 it would pass for a stationary one

Nodes = Callable[["mi.UInt32"], "tuple[mi.Vector2d, mi.Complex2f]"]  # a node's t, and the factor on its plane wave


def rule_of(order: int, dimension: int) -> HermiteRule | GridRule:
    return (HermiteRule if order <= _MOST_HERMITE else GridRule)(order, dimension)


class HermiteRule:
    """Interpolates the smooth remainder at Gauss-Hermite nodes, and integrates that polynomial exactly."""

    def __init__(self, order: int, dimension: int):
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        line = np.column_stack([nodes, weights / weights.sum()])[np.argsort(np.abs(nodes))]
        table = np.array([(a, b, wa * wb) for (a, wa), (b, wb) in product(line, line if dimension == 3 else [(0, 1)])])
        self._sides, self._order = dimension - 1, dr.opaque(mi.Float, order)
        self._nodes, self._weights = Column(mi.Vector2d, table[:, :2]), Column(mi.Float, table[:, 2])
        self.count = dr.opaque(mi.UInt32, len(table))

    def about(self, saddle: Saddle, phases: Phases) -> tuple[mi.Bool, Nodes]:
        """Whether the beam reaches the point, and its nodes there."""
        integral, width, middle, gaussians = saddle.integral(), saddle.width, saddle.middle, saddle.gaussians

        def nodes(number: mi.UInt32) -> tuple[mi.Vector2d, mi.Complex2f]:
            node, weight = self._nodes[number], integral * self._weights[number]
            for side, (precision, mean) in enumerate(gaussians[: self._sides]):
                centre = mi.Complex2f(0, mi.Float(mean.imag / width[side]))
                weight *= self._series(mi.Float(node[side]), centre, mi.Complex2f(1 / (precision * width[side] ** 2)))
            step = middle + node * width
            return saddle.place(step), weight * phasor(-saddle.phase_at(step) / dr.two_pi)

        return saddle.is_lit, nodes

    def _series(self, node: mi.Float, mean: mi.Complex2f, variance: mi.Complex2f) -> mi.Complex2f:
        """The sum over n of He_n(node) E[He_n] / n!; both factors have a recurrence of three terms."""

        def add(n: mi.Float, total: mi.Complex2f, values: list[mi.Float], moments: list[mi.Complex2f]) -> tuple:
            value = (node * values[1] - values[0]) / n
            moment = mean * moments[1] + (variance - 1) * moments[0] * (n - 1)
            return n + 1, total + moment * value, [values[1], value], [moments[1], moment]

        values, moments = [mi.Float(0), mi.Float(1)], [mi.Complex2f(0, 0), mi.Complex2f(1, 0)]
        start = (dr.ones(mi.Float, dr.width(node)), mi.Complex2f(1, 0), values, moments)
        return dr.while_loop(start, lambda n, *_: n < self._order, add, label="hermite")[1]


class GridRule:
    """The midpoint rule, for sharp lobes and aberrations that no polynomial follows.

    Waves whose phase varies too fast for the grid would cancel, and smooth windows leave them out.
    """

    def __init__(self, order: int, dimension: int):
        line = (np.arange(order) + 0.5) / order
        shares = [(0, 0), *product(line, line if dimension == 3 else [0])]
        self._sides, self._shares = dimension - 1, Column(mi.Vector2d, shares)
        self.count, self._order = dr.opaque(mi.UInt32, len(shares)), dr.opaque(mi.Float64, order)
        # Curvature x reach^2. The grid would alias at pi x order.
        self._sweep = dr.opaque(mi.Float64, 6 * order**0.75)

    def about(self, saddle: Saddle, phases: Phases) -> tuple[mi.Bool, Nodes]:
        steps = [mi.Vector2d(step) for step in ((2, 0), (-2, 0), (0, 2), (0, -2))[: 2 * self._sides]]
        stray = mi.Float64(0)  # how far the phase's slope may be from the quadratic's
        for step, phase in zip(steps, phases([saddle.place(step) for step in steps]), strict=True):
            stray = dr.select(dr.isfinite(phase), dr.maximum(stray, 2 * dr.abs(phase - saddle.phase_at(step))), stray)
        middle, curvature = saddle.middle, dr.abs(saddle.curvature) + 1e-6
        reach = dr.sqrt(self._sweep / curvature) + dr.minimum(stray, 20) / curvature
        low, high = dr.maximum(middle - reach, -_EXTENT - saddle.own), dr.minimum(middle + reach, _EXTENT - saddle.own)

        spacing = dr.maximum(high - low, 0) / self._order

        def nodes(number: mi.UInt32) -> tuple[mi.Vector2d, mi.Complex2f]:
            step = dr.select(number > 0, low + spacing * self._shares[number] * self._order, middle)
            step *= mi.Vector2d(1, self._sides - 1)
            t, weight = saddle.place(step), dr.select(number > 0, mi.Float64(1), 0)
            here, *beside = phases([t, *(saddle.place(step + nudge * _NUDGE / 2) for nudge in steps[::2])])
            for side, phase in enumerate(beside):
                turns_a_node = dr.abs(phase - here) / _NUDGE * spacing[side] / dr.two_pi
                window = _fade(dr.abs(step[side] - middle[side]) / reach[side]) * _fade(turns_a_node / _ALIAS)
                weight *= window * spacing[side] / np.sqrt(np.pi).item()
            weight = dr.select(dr.isfinite(weight), mi.Float(weight), 0) * dr.exp(-mi.Float(dr.squared_norm(t)))
            return t, mi.Complex2f(weight, 0)

        # The aberration may take that much off the slope, and a particle with a sharp lobe answers from further off.
        central, leeway = saddle.slope - saddle.curvature * saddle.own, stray + self._order / 2
        return replace(saddle, slope=saddle.slope - dr.clip(central, -leeway, leeway)).is_lit, nodes


def _fade(share: mi.Float64) -> mi.Float64:
    """1 up to a half, and smoothly 0 at 1."""
    within = dr.clip(2 - 2 * share, 0, 1)
    return within**3 * (10 - 15 * within + 6 * within**2)
