"""The motion of particles, and the parameters of the ``moving`` plugin."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import mitsuba as mi
import numpy as np
from numpy.typing import ArrayLike

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.properties import Reader
from mi_speckle.inputs.table_files import read_columns
from mi_speckle.media.grids import Voxels, read_vectors, read_volume, scaled, values_of

_COLUMNS = {"lag": (r"lags?|tau|t|times?|delays?", "s"), "msd": (r"msd|displacements?|r2", "{}^2")}


@dataclass(frozen=True)
class Clock:
    """A function c(lag) for which the mean square displacement in 3D is 6 diffusion c(lag).

    Brownian motion has no table, and c(lag) = |lag|. Otherwise ``readings`` holds c at each of ``lags``.
    """

    lags: tuple[float, ...] = ()
    readings: tuple[float, ...] = ()

    def __call__(self, lags: ArrayLike) -> Array:
        """c at each lag. A table is interpolated as a power law, also before its first entry."""
        times = np.abs(np.asarray(lags, float))
        if not self.lags:
            return times
        known, readings, wanted = np.log(self.lags), np.log(self.readings), np.log(np.maximum(times, 1e-300))
        slope = max((readings[1] - readings[0]) / (known[1] - known[0]), 0)
        return np.exp(np.interp(wanted, known, readings) + slope * np.minimum(wanted - known[0], 0)) * (times > 0)


@dataclass(frozen=True)
class Motion:
    """The random motion and the flow of one particle type, in scene units and the integrator's unit of time.

    Attributes:
        diffusion: The Brownian coefficient D, or a grid's largest D. It is 1 for a table, whose clock is msd / 6.
        velocity: A uniform flow along x, y and z.
        clock: How the mean square displacement grows with the lag.
        diffusion_grid: A factor on ``diffusion`` between 0 and 1.
        velocity_grids: Grids of the flow along x, y and z, which add to ``velocity``.
    """

    diffusion: float = 0.0
    velocity: tuple[float, ...] = (0.0, 0.0, 0.0)
    clock: Clock = field(default_factory=Clock)
    diffusion_grid: Voxels | None = None
    velocity_grids: tuple[Voxels, ...] = ()

    def __str__(self) -> str:
        diffusion = f"diffusion {'up to ' if self.diffusion_grid else ''}{self.diffusion:g}"
        flow = f"speeds up to {self.top_speed:g}" if self.velocity_grids else f"velocity {self.velocity}"
        return f"{'a table of msd' if self.clock.lags else diffusion} and {flow}"

    def __bool__(self) -> bool:
        return bool(self.diffusion or self.top_speed)

    @cached_property
    def top_speed(self) -> float:
        """An upper bound on the speed of the flow."""
        squares = sum((np.square(grid.values) for grid in self.velocity_grids), np.zeros(1))
        return math.hypot(*self.velocity) + math.sqrt(squares.max())

    def with_grids(self, volumes: dict[str, mi.Volume], owner: str, bounds: Array) -> Motion:
        """The motion with the volumes of a ``moving`` plugin read into it."""
        motion = self
        if "diffusion" in volumes:
            given = read_volume(volumes["diffusion"], f"{owner}: diffusion", bounds)
            most = float(values_of(given).max())
            factor = scaled(given, 1 / most) if most else None
            motion = replace(motion, diffusion=most, diffusion_grid=factor if isinstance(factor, Voxels) else None)
        if "velocity" in volumes:
            motion = replace(motion, velocity_grids=read_vectors(volumes["velocity"], f"{owner}: velocity", bounds))
        return motion

    def __add__(self, other: Motion) -> Motion:
        velocity = tuple(a + b for a, b in zip(self.velocity, other.velocity, strict=True))
        if self.diffusion and other.diffusion and self.clock != other.clock:
            raise SpeckleError("moving: a table of msd is nested with another, or with diffusion. Add them up in one.")
        has_diffusion_grid = self.diffusion_grid or other.diffusion_grid
        if (has_diffusion_grid and self.diffusion and other.diffusion) or (
            self.velocity_grids and other.velocity_grids
        ):
            raise SpeckleError("moving: a grid is nested with more motion of its kind. Add them up in one grid.")
        return Motion(
            self.diffusion + other.diffusion,
            velocity,
            self.clock if self.diffusion else other.clock,
            self.diffusion_grid or other.diffusion_grid,
            self.velocity_grids or other.velocity_grids,
        )

    def spread(self, duration: float) -> float:
        """The mean square displacement along one axis, without the flow."""
        return 2 * self.diffusion * float(self.clock(duration))

    def reach(self, duration: float) -> float:
        """A bound on nearly all displacements along one axis: the flow plus three standard deviations."""
        return self.top_speed * duration + math.sqrt(self.spread(duration)) * 3


def read_volumes(props: mi.Properties) -> dict[str, mi.Volume]:
    """The grids in a ``moving`` plugin."""
    volumes = {key: child for key, child in props.objects() if key in ("diffusion", "velocity")}
    for key, volume in volumes.items():
        if not isinstance(volume, mi.Volume):
            raise Reader(props).error(f"{key} is no volume. Give a number, a vector or a gridvolume.")
    return volumes


def read_nested(props: mi.Properties) -> mi.PhaseFunction:
    """The phase function in a ``moving`` plugin."""
    nested = [child for key, child in props.objects() if key not in read_volumes(props)]
    nested = nested or [mi.load_dict({"type": "isotropic"})]
    if len(nested) > 1 or not isinstance(nested[0], mi.PhaseFunction):
        raise Reader(props).error("it holds one phase function and no other object. Mix several with blendphase.")
    return nested[0]


def read_motion(props: mi.Properties) -> Motion:
    reader = Reader(props)
    random = reader.one_of("diffusion", "msd", "filename")
    if random is None and "velocity" not in reader:
        raise reader.error('no motion is given. Give <float name="diffusion">, <vector name="velocity"> or both.')
    if ("lags" in reader) != (random == "msd"):
        raise reader.error("lags and msd belong together. Give both lists, or a filename in their place.")
    volumes = read_volumes(props)
    velocity = (0.0, 0.0, 0.0) if "velocity" in volumes else tuple(reader.vector("velocity", (0, 0, 0)).tolist())
    if random in ("msd", "filename"):
        return Motion(1.0, velocity, _read_clock(reader))
    diffusion = 0.0 if "diffusion" in volumes else reader.number("diffusion", 0.0)
    if diffusion < 0:
        raise reader.error(f"diffusion is {diffusion:g}. Give 0 or more.")
    return Motion(diffusion, velocity)


def _read_clock(reader: Reader) -> Clock:
    if "filename" in reader:
        lags, msd = read_columns(reader.path("filename"), _COLUMNS, reader.layout(), reader.scene_unit)
    else:
        lags, msd = reader.numbers("lags").ravel(), reader.numbers("msd").ravel()
    if len(lags) != len(msd):
        raise reader.error(f"it has {len(lags)} lags and {len(msd)} values of msd. Give one for each lag.")
    rows = np.flatnonzero((lags != 0) | (msd != 0))
    rows = rows[np.argsort(lags[rows])]
    lags, msd = lags[rows], msd[rows]
    if len(lags) < 2 or min(lags.min(), msd.min(), np.diff(lags).min()) <= 0:
        raise reader.error("its table needs two or more different lags, and these and msd must be above 0. Fix it.")
    return Clock(tuple(lags.tolist()), tuple((msd / 6).tolist()))
