"""How particles move."""

from __future__ import annotations

import math
from dataclasses import dataclass

import mitsuba as mi

from mi_speckle.inputs.properties import Reader


@dataclass(frozen=True)
class Motion:
    diffusion: float = 0.0
    velocity: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __bool__(self) -> bool:
        return bool(self.diffusion or any(self.velocity))

    def __add__(self, other: Motion) -> Motion:
        velocity = tuple(a + b for a, b in zip(self.velocity, other.velocity, strict=True))
        return Motion(self.diffusion + other.diffusion, velocity)

    def reach(self, duration: float) -> float:
        """How far nearly every particle stays along any one axis."""
        return math.hypot(*self.velocity) * duration + math.sqrt(2 * self.diffusion * duration) * 3


def read_nested(props: mi.Properties) -> mi.PhaseFunction:
    """The phase function in a ``moving`` plugin."""
    reader = Reader(props)
    for key in {"diffusion", "velocity"} & dict(props.objects()).keys():
        raise reader.error(f"{key} must be uniform. For a profile, nest bodies or blend by a gridvolume.")
    nested = [child for _, child in props.objects()] or [mi.load_dict({"type": "isotropic"})]
    if len(nested) > 1 or not isinstance(nested[0], mi.PhaseFunction):
        raise reader.error("it holds one phase function and no other object. Mix several with blendphase.")
    return nested[0]


def read_motion(props: mi.Properties) -> Motion:
    reader = Reader(props)
    if "diffusion" not in reader and "velocity" not in reader:
        raise reader.error('no motion is given. Give <float name="diffusion">, <vector name="velocity"> or both.')
    diffusion = reader.number("diffusion", 0.0)
    if diffusion < 0:
        raise reader.error(f"diffusion is {diffusion:g}. Give 0 or more.")
    return Motion(diffusion, tuple(reader.vector("velocity", (0, 0, 0)).tolist()))
