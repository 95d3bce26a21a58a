"""How many legs a solver misses, measured on legs that are known to exist."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import count_up, download, take, upload
from mi_speckle.legs.interface import Leg, Legs, Sites
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.launcher import Launcher
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import aimed_at_media

_PHOTONS = 4096
_SAME_DIRECTION = 3e-3


@dataclass(frozen=True)
class Audit:
    checked: int = 0
    missed: int = 0

    @property
    def share(self) -> float:
        return self.missed / max(self.checked, 1)


def audit(legs: Legs, endpoints: Endpoints, flight: Flight) -> Audit:
    """Send photons from the endpoints to their first collisions, and ask the solver for the way back.

    Photons fall in proportion to power, so the share missed is the share of light lost: to routes that were
    not seen, Newton steps that failed, the amplitude threshold and the cap on caustics.
    """
    chosen = np.linspace(0, len(endpoints) - 1, _PHOTONS).round().astype(int)
    distinct, source = np.unique(chosen, return_inverse=True)
    launcher = Launcher(aimed_at_media(endpoints.take(distinct).reversed(), flight.boundary), flight)
    photon, collided = launcher.collide(upload(mi.UInt32, source), mi.PCG32(_PHOTONS, initstate=1), mi.Bool(True))
    dr.eval(photon, collided)
    rows = np.flatnonzero(download(collided, _PHOTONS))
    if not len(rows):
        return Audit()
    photon = take(photon, upload(mi.UInt32, rows))
    dr.eval(photon)

    def recognise(kept: mi.Float, leg: Leg) -> mi.Float:
        same = leg.found & (dr.norm(leg.direction + photon.direction) < _SAME_DIRECTION)
        return dr.select(same, leg.uncapped, kept)

    sites, endpoint = Sites(photon.position, photon.region), upload(mi.UInt32, source[rows])
    kept = download(legs.subset(distinct).fold(sites, count_up(len(rows)), endpoint, recognise, mi.Float(0)), len(rows))
    return Audit(len(rows), round(float(np.sum(1 - kept))))
