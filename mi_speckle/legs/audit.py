"""How many legs a solver misses, measured on legs that are known to exist."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import count_up, download, upload, upload_vectors
from mi_speckle.legs.interface import Leg, Legs, Sites
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.launcher import Launcher
from mi_speckle.paths.probe import probe
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import aimed_at_media

_PHOTONS = 4096
_SAME_DIRECTION = 3e-3


@dataclass(frozen=True)
class Audit:
    """The numbers of legs that an audit has checked, and that the solver has missed."""

    checked: int = 0
    missed: int = 0

    @property
    def share(self) -> float:
        return self.missed / max(self.checked, 1)


def audit(legs: Legs, endpoints: Endpoints, flight: Flight) -> Audit:
    """Sends photons from the endpoints to their first collisions, and counts those whose path ``legs`` does not find.

    The photons' density is proportional to power, so the share missed is the share of light that is lost. The causes
    are routes that were not seen, Newton steps that failed, the amplitude threshold and the cap on caustics.
    """
    chosen = np.linspace(0, len(endpoints) - 1, _PHOTONS).round().astype(int)
    distinct, source = np.unique(chosen, return_inverse=True)
    launcher = Launcher(aimed_at_media(endpoints.take(distinct).reversed(), flight.boundary), flight)
    rays = probe(flight, launcher.emit, source, mi.PCG32(_PHOTONS, initstate=1))
    rows = np.flatnonzero(rays.found)
    if not len(rows):
        return Audit()
    arrival = mi.Vector3f(upload_vectors(rays.direction[rows]))

    def recognise(kept: mi.Float, leg: Leg) -> mi.Float:
        same = leg.found & (dr.norm(leg.direction + arrival) < _SAME_DIRECTION)
        return dr.select(same, leg.uncapped, kept)

    sites = Sites(upload_vectors(rays.position[rows]), upload(mi.UInt32, rays.region[rows]))
    endpoint = upload(mi.UInt32, source[rows])
    kept = download(legs.subset(distinct).fold(sites, count_up(len(rows)), endpoint, recognise, mi.Float(0)), len(rows))
    return Audit(len(rows), round(float(np.sum(1 - kept))))
