"""The plane waves of which Gaussian beams are made, each sent along a route of flat faces.

A beam is the integral of e^(-t^2) / pi times the wave whose direction cosines across its axis are t x divergence.
As everywhere in legs, directions point back to the source.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Column, plane_basis
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.legs.specular.routes import RouteProgram, RouteTree


@dataclass
class Beam:
    axis: mi.Vector3d
    across: list[mi.Vector3d]
    focus: mi.Vector3d
    divergence: mi.Float64

    def direction(self, t: mi.Vector2d) -> mi.Vector3d:
        u = t * self.divergence
        return self.across[0] * u.x + self.across[1] * u.y + self.axis * dr.sqrt(1 - dr.squared_norm(u))


class Beams:
    def __init__(self, endpoints: BeamAxes, dimension: int):
        axes = np.where(endpoints.waist[:, None] > 0, endpoints.vectors, (0, 0, 1))
        across = plane_basis(axes, dimension)
        self._vectors = [Column(mi.Vector3d, part) for part in (axes, across[:, 0], across[:, 1], endpoints.focus)]
        self.waist = Column(mi.Float64, endpoints.waist)

    def at(self, row: mi.UInt32, inverse_wavelength: mi.Float64) -> Beam:
        axis, first, second, focus = (column[row] for column in self._vectors)
        return Beam(axis, [first, second], focus, 1 / (dr.pi * self.waist[row] * inverse_wavelength))


@dataclass
class Wavefront:
    """NaN where total reflection bars the route."""

    vector: mi.Vector3d  # the index times the direction
    offset: mi.Float64

    def path(self, point: mi.Vector3d) -> mi.Float64:
        """The optical length to a point, from where the wave would have passed the focus."""
        return self.offset - dr.dot(self.vector, point)


class Wavefronts:
    def __init__(self, tree: RouteTree, program: RouteProgram):
        chains = [tree.chain(route) for route in range(len(tree.parent))]
        self._program = program
        self._first = Column(mi.UInt32, np.cumsum([0, *map(len, chains)]))
        self._events = Column(mi.UInt32, np.concatenate([*chains, [0]]))
        self._bends = len(chains) > 1

    def along(self, route: mi.UInt32, beam: Beam, places: list[mi.Vector2d]) -> list[Wavefront]:
        """At the route's inner end, for each t."""
        directions = [beam.direction(t) for t in places]
        waves = [Wavefront(direction, dr.dot(direction, beam.focus)) for direction in directions]
        if not self._bends:
            return waves
        program, end = self._program, self._first[route + 1]

        def cross(stage: mi.UInt32, waves: list[Wavefront]) -> tuple[mi.UInt32, list[Wavefront]]:
            event, bent = self._events[stage], []
            normal, index = program.normal[event], program.index[event]
            for wave in waves:
                outer = dr.dot(wave.vector, normal)
                inner = dr.sqrt(index * index - dr.squared_norm(wave.vector) + outer * outer)
                step = dr.select(program.reflects[event], -outer, inner) - outer
                bent.append(Wavefront(wave.vector + normal * step, wave.offset + step * program.offset[event]))
            return stage + 1, bent

        return dr.while_loop((self._first[route], waves), lambda stage, _: stage < end, cross, label="wavefronts")[1]
