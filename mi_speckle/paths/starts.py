"""Where walks begin: the first vertex x, the first direction w, and their density h = q(x) q(w|x) / sigma_s.

The density is a mixture. Most walks follow the light of a source to its first collision and turn by the
phase function. Near views launch walks too, or a point in the medium would have infinite variance, and
so does a camera, which may see a small part of what is lit. A defensive share starts uniformly in the medium, so that
h is never 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Column
from mi_speckle.geometry.sampling import DiscreteSampler, VolumePoints, random_direction
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.launcher import Launcher
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import aimed_at_media
from mi_speckle.problem.problem import Problem


@dataclass
class Start:
    weight: mi.Float  # a factor on the walk's power, of mean 1; 0 where no walk begins
    position: mi.Vector3d
    direction: mi.Vector3f
    region: mi.UInt32
    kind: mi.UInt32  # the particle's type
    light: mi.Vector3f  # the direction in which the launcher's light arrives; 0 for a uniform start


@dataclass(frozen=True)
class Launches:
    """Where few collide, as behind a pinhole, each walk tries several."""

    tries: int = 1
    share: float = 1.0  # that collides, as a pilot found
    evenness: float = 1.0  # a factor on the share of uniform starts
    aimed_share: float = 0.0  # of a walk's first turns, that go back towards its launcher


class VolumeLaunches(Protocol):
    """Draws the first vertices for the sources' launchers directly, in the place of rays that fly to a collision."""

    def draw(self, launcher: mi.UInt32, rng: mi.PCG32) -> tuple[mi.Bool, mi.Vector3d, mi.Vector3f]:
        """Whether a point is drawn, the point, and the direction of the light there."""


def launcher_of(problem: Problem) -> Launcher:
    """Of the sources, and then of the views that launch walks. For ``problem.built``."""
    near = problem.views.take(problem.views.launching_rows(problem.boundary)).reversed()
    ends = aimed_at_media(Endpoints.join([problem.launchers.ends, near]), problem.boundary)
    return Launcher(ends, problem.built(flight_of))


class Starts:
    def __init__(self, problem: Problem, launches: Launches, in_beams: VolumeLaunches | None = None):
        boundary, flight = problem.boundary, problem.built(flight_of)
        self._flight, self._scattering, self._dimension = flight, problem.built(scattering_of), boundary.dimension
        self.views, self.launcher = problem.views.launching_rows(boundary), problem.built(launcher_of)
        self._tries, self._yield, self.aimed_share = launches.tries, launches.share, launches.aimed_share
        # A walk from the depths of a thick medium is long and adds little.
        defensive = launches.evenness * tuning.DEFENSIVE_SHARE / max(1.0, boundary.mean_optical_chord / 20)
        parts = [part for part in (problem.launchers.ends.vectors, self.views) if len(part)]
        shares = np.concatenate([np.full(len(part), (1 - defensive) / len(parts) / len(part)) for part in parts])
        self._sampler = DiscreteSampler(np.append(defensive, shares))
        self._in_beams, self._beam_count = in_beams, dr.opaque(mi.UInt32, len(problem.launchers.ends))
        is_ray = np.arange(len(shares)) >= len(problem.launchers.ends) * (in_beams is not None)
        self._rate = Column(mi.Float, np.where(is_ray, shares / self.launcher.apertures / self._yield, shares))

        scatterers = boundary.sigma_t * boundary.albedo * boundary.volumes
        self._inner = VolumePoints(boundary, flight.caster, scatterers)
        self._uniform_density = Column(mi.Float, defensive * boundary.sigma_t * boundary.albedo / scatterers.sum())

    def draw(self, rng: mi.PCG32) -> tuple[Start, mi.UInt32]:
        """With its launcher: 0 for a uniform start, then the sources, then the views that launch."""
        choice = self._sampler.sample(rng)
        is_uniform = choice == 0
        launched = self._launch(dr.select(is_uniform, 0, choice - 1), rng, ~is_uniform)
        region, point = dr.select(is_uniform, self._inner.sample(rng, is_uniform), (launched.region, launched.position))
        kind = self._scattering.draw_type(region, point, rng.next_float32())
        lobe = self._scattering.turn(kind, launched.direction, rng)
        media = self._flight.media
        scatters = (media.sigma_t(region, point) > 0) & (media.albedo(region, point) > 0)
        start = Start(
            weight=dr.select(scatters, dr.select(is_uniform, 1, launched.weight), 0),
            position=point,
            direction=dr.select(is_uniform, mi.Vector3f(random_direction(rng, self._dimension)), lobe),
            region=region,
            kind=kind,
            light=dr.select(is_uniform, 0, launched.direction),
        )
        return start, choice

    def launch_density(self, launcher: mi.UInt32, exit_: mi.Vector3d, spread: mi.Float, depth: mi.Float) -> mi.Float:
        """One leg's part of q(x) / sigma_t. The arguments after its launcher are those of ``Leg``."""
        thickening = self.launcher.thickening[launcher]
        rate = self._rate[launcher] * self.launcher.concentration(launcher, exit_)
        by_ray = rate * spread * thickening * dr.exp(-thickening * depth)
        return (
            by_ray
            if self._in_beams is None
            else dr.select(launcher < self._beam_count, self._rate[launcher] * spread, by_ray)
        )

    def uniform_density(self, region: mi.UInt32, point: mi.Vector3d) -> mi.Float:
        """The defensive share's part of q(x) / sigma_t. Its direction is uniform as well."""
        return self._uniform_density[region] / dr.maximum(self._flight.media.sigma_t(region, point), 1e-30)

    def _launch(self, launcher: mi.UInt32, rng: mi.PCG32, active: mi.Bool) -> Start:
        if self._in_beams is None:
            return self._launch_rays(launcher, rng, active)
        is_beam = launcher < self._beam_count
        found, point, direction = self._in_beams.draw(dr.select(is_beam, launcher, 0), rng)
        region = self._flight.caster.region_at(point, active & is_beam & found)
        start = Start(dr.select(found, mi.Float(1), 0), point, direction, region, mi.UInt32(0), direction)
        return (
            dr.select(is_beam, start, self._launch_rays(launcher, rng, active & ~is_beam)) if len(self.views) else start
        )

    def _launch_rays(self, launcher: mi.UInt32, rng: mi.PCG32, active: mi.Bool) -> Start:
        """Keeps the last launch that collides, weighted by how many did. That is unbiased for any yield."""
        tries, weight_each = dr.opaque(mi.UInt32, self._tries), dr.opaque(mi.Float, 1 / (self._tries * self._yield))

        def attempt(tried: mi.UInt32, rng: mi.PCG32, kept: Start) -> tuple[mi.UInt32, mi.PCG32, Start]:
            photon, is_lit = self.launcher.emit(launcher, rng)
            photon, collided = self._flight.to_collision(photon, rng, is_lit)
            found = Start(
                kept.weight + weight_each, photon.position, photon.direction, photon.region, kept.kind, kept.light
            )
            return tried + 1, rng, dr.select(collided, found, kept)

        nothing = Start(mi.Float(0), mi.Vector3d(0), mi.Vector3f(0, 0, 1), mi.UInt32(0), mi.UInt32(0), mi.Vector3f(0))
        start = (dr.select(active, mi.UInt32(0), tries), rng, nothing)
        _, after, kept = dr.while_loop(start, lambda tried, *_: tried < tries, attempt, label="tries")
        rng.state = after.state
        return kept
