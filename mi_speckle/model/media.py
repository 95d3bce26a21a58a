"""Mitsuba's media as bulk parameters."""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np

from ..errors import SpeckleError
from .coefficients import constant_volume
from .introspection import describe, members, scalar


@dataclass(frozen=True)
class Medium:
    name: str
    sigma_t: float
    albedo: float
    phase: mi.PhaseFunction
    g: float  # Henyey-Greenstein's asymmetry, from which the 2D form is built


def read_medium(medium: mi.Medium, owner: str) -> Medium:
    name = f"the medium of {owner}"
    if medium.class_name() != "HomogeneousMedium":
        raise SpeckleError(f'{name} is a {medium.class_name()}. Use type="homogeneous".')
    parameters = members(medium)
    sigma_t = constant_volume(parameters["sigma_t"], f"{name}: sigma_t") * scalar(parameters["scale"])
    if not 0 <= sigma_t < np.inf:
        raise SpeckleError(f"{name}: scale makes the extinction {sigma_t:g}. Give a finite scale, 0 or more.")
    albedo = constant_volume(parameters["albedo"], f"{name}: albedo")
    if albedo > 1 + 1e-6:
        raise SpeckleError(f"{name}: albedo is {albedo:g}, which would create light. Give 1 or less.")
    phase = medium.phase_function()
    if phase.class_name() not in ("IsotropicPhaseFunction", "HGPhaseFunction"):
        raise SpeckleError(f"{name}: {describe(phase, 'phase')} is not supported. Use isotropic or hg.")
    return Medium(name, sigma_t, min(albedo, 1.0), phase, scalar(members(phase).get("g", 0.0)))
