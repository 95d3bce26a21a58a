"""Where walks begin: the first vertex x, the first direction w, and their density h = q(x) q(w|x) / sigma_s.

The density is a mixture. Most walks follow the light of a source to its first collision and turn by the
phase function. Near views launch walks too, or a point in the medium would have infinite variance, and
so does a camera, which may see a small part of what is lit. A defensive share starts evenly in the medium, so that
h is never 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, Column, count_up
from ..geometry.surface_points import Lottery, random_direction
from ..geometry.volume_points import VolumePoints
from ..model.endpoints import Endpoints
from ..model.problem import Problem
from .flight import Flight
from .launcher import Launcher
from .legs.interface import Leg
from .scattering import Scattering

_DEFENSIVE_SHARE = 0.1
_MOST_LAUNCHING_VIEWS = 4096
_PILOT_LAUNCHES = 2**15
_MOST_TRIES = 2048


@dataclass
class Start:
    weight: mi.Float  # a factor on the walk's power, of mean 1; 0 where no walk begins
    position: mi.Vector3d
    direction: mi.Vector3f
    region: mi.UInt32
    kind: mi.UInt32  # the particle's type


class Starts:
    def __init__(self, problem: Problem, flight: Flight, scattering: Scattering):
        boundary = problem.boundary
        self._flight, self._scattering, self._dimension = flight, scattering, boundary.dimension
        self.views = launching_views(problem)
        near = problem.views.take(self.views).reversed()
        launchers = Endpoints.join([problem.sources, near])
        self.launcher = Launcher(launchers, flight)
        self._tries, self._yield = self._pilot(len(launchers))

        # A walk from the depths of a thick medium is long and adds little.
        defensive = _DEFENSIVE_SHARE / max(1.0, boundary.mean_optical_chord / 20)
        parts = [part for part in (problem.sources, near) if len(part)]
        shares = np.concatenate([np.full(len(part), (1 - defensive) / len(parts) / len(part)) for part in parts])
        self._lottery = Lottery(np.append(defensive, shares))
        self._rate = Column(mi.Float, shares / self.launcher.apertures / self._yield)

        scatterers = boundary.sigma_t * boundary.albedo * boundary.volumes
        self._inner = VolumePoints(boundary, flight.caster, scatterers)
        self._even_density = Column(mi.Float, defensive * boundary.sigma_t * boundary.albedo / scatterers.sum())

    def draw(self, rng: mi.PCG32) -> Start:
        choice = self._lottery.draw(rng)
        even = choice == 0
        launched = self._launch(dr.select(even, 0, choice - 1), rng, ~even)
        region, point = dr.select(even, self._inner.draw(rng, even), (launched.region, launched.position))
        kind = self._scattering.draw_type(region, point, rng.next_float32())
        lobe = self._scattering.turn(kind, launched.direction, rng)
        media = self._flight.media
        scatters = (media.sigma_t(region, point) > 0) & (media.albedo(region, point) > 0)
        return Start(
            weight=dr.select(scatters, dr.select(even, 1, launched.weight), 0),
            position=point,
            direction=dr.select(even, mi.Vector3f(random_direction(rng, self._dimension)), lobe),
            region=region,
            kind=kind,
        )

    def launch_density(self, launcher: mi.UInt32, leg: Leg) -> mi.Float:
        """One leg's part of q(x) / sigma_t. Launchers are the sources, then ``self.views``."""
        thickening = self.launcher.thickening[launcher]
        rate = self._rate[launcher] * self.launcher.concentration(launcher, leg.exit)
        return rate * leg.spread * thickening * dr.exp(-thickening * leg.optical_depth)

    def even_density(self, region: mi.UInt32, point: mi.Vector3d) -> mi.Float:
        """The defensive share's part of q(x) / sigma_t. Its direction is even as well."""
        return self._even_density[region] / dr.maximum(self._flight.media.sigma_t(region, point), 1e-30)

    def _pilot(self, launchers: int) -> tuple[int, float]:
        """Where few launches collide, as behind a pinhole: how many a walk should try, and their yield."""
        source = count_up(_PILOT_LAUNCHES) % launchers
        collided = self.launcher.collide(source, mi.PCG32(_PILOT_LAUNCHES), mi.Bool(True))[1]
        share = max(int(np.sum(np.array(collided))), 1) / _PILOT_LAUNCHES
        return (1, 1.0) if share > 0.25 else (min(round(4 / share), _MOST_TRIES), share)

    def _launch(self, launcher: mi.UInt32, rng: mi.PCG32, active: mi.Bool) -> Start:
        """Keeps the last launch that collides, weighted by how many did. That is unbiased for any yield."""
        tries, worth = dr.opaque(mi.UInt32, self._tries), dr.opaque(mi.Float, 1 / (self._tries * self._yield))

        def attempt(tried: mi.UInt32, rng: mi.PCG32, kept: Start) -> tuple[mi.UInt32, mi.PCG32, Start]:
            photon, collided = self.launcher.collide(launcher, rng, mi.Bool(True))
            found = Start(kept.weight + worth, photon.position, photon.direction, photon.region, kept.kind)
            return tried + 1, rng, dr.select(collided, found, kept)

        nothing = Start(mi.Float(0), mi.Vector3d(0), mi.Vector3f(0, 0, 1), mi.UInt32(0), mi.UInt32(0))
        start = (dr.select(active, mi.UInt32(0), tries), rng, nothing)
        _, after, kept = dr.while_loop(start, lambda tried, *_: tried < tries, attempt, label="tries")
        rng.state = after.state
        return kept


def launching_views(problem: Problem) -> Array:
    """The rows of point views so near that little of the medium makes most of their signal; or a camera's axis."""
    views = problem.views
    if views.pupil is not None:
        return np.array([views.middle])
    if not views.is_point[0]:
        return np.empty(0, int)
    centre, radius = problem.boundary.bounding_sphere
    rows = np.flatnonzero(views.is_point & (np.linalg.norm(views.vectors - centre, axis=1) < radius))
    if len(rows) > _MOST_LAUNCHING_VIEWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_LAUNCHING_VIEWS, replace=False)
    return rows
