"""The integrators' parameters."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from itertools import product

import mitsuba as mi

from mi_speckle.backend import require_usable
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.properties import Reader
from mi_speckle.inputs.units import LENGTH_UNITS
from mi_speckle.problem.variables import COVARIANCE, VARIABLES, Frame, Variable

_MOST_FRAMES = 1_000_000
CONE_MARGIN = 0.75
LEG_THRESHOLD = 0.01
STOCK_KEYS = ("timeout", "hide_emitters", "block_size", "samples_per_pass")  # Mitsuba would accept these silently


@dataclass(frozen=True)
class Settings:
    """The parameters of ``speckle_cov`` or ``speckle_field``. Lengths and wavelengths are in scene units."""

    integrator: str
    wavelength: float  # the first, if there are several
    samples: int | None  # None: enough by default, or as many as target_error and time_limit need
    dimension: int
    reverse_paths: bool
    min_depth: int
    max_depth: int  # -1: no limit
    method: str
    paired: bool
    leg_threshold: float
    target_error: float | None
    time_limit: float | None
    entries: str = "all"
    realizations: int = 1
    include_mean: bool = False
    tolerance: float = 0.01
    pilot_margin: float = 0.6  # the share of the tolerance that a Fourier tiling may use up in its pilot
    cone_margin: float = CONE_MARGIN  # the share of the allowed bias that the cones of photons may use up
    times: tuple[float, ...] = ()
    wavelengths: tuple[float, ...] = ()
    gates: tuple[float, ...] = ()  # the gates' edges, as optical lengths in scene units
    exposures: tuple[float, ...] = ()
    compute_mean: bool = True
    output: str = "auto"  # the variable that Mitsuba gets
    length_unit: str | None = None  # the scene's, to which the units of files are converted

    def __post_init__(self) -> None:
        if self.include_mean and not self.compute_mean:
            raise SpeckleError("speckle_field: include_mean needs compute_mean. Set both to true, or both to false.")
        if self.realizations > 1 and self.stops_early:
            raise SpeckleError(
                "speckle_field: target_error and time_limit need realizations to be 1, as all must have equal "
                "walks. Give samples instead."
            )

    @property
    def stops_early(self) -> bool:
        return self.target_error is not None or self.time_limit is not None

    @property
    def allowed_bias(self) -> float:
        """The relative bias that the cones of photons may cause."""
        return min(self.tolerance, self.target_error or 1)

    @property
    def all_wavelengths(self) -> tuple[float, ...]:
        return self.wavelengths or (self.wavelength,)

    @property
    def duration(self) -> float:
        return max((max(self.times, default=0.0) - min(self.times, default=0.0), *self.exposures))

    @property
    def frame_axes(self) -> dict[str, int]:
        """The sizes of the result's axes "wavelength" and "time", for those of the two that it has."""
        return {name: len(axis) for name, axis in (("wavelength", self.wavelengths), ("time", self.times)) if axis}

    @property
    def has_frames(self) -> bool:
        return bool(self.frame_axes)

    @property
    def needs_lengths(self) -> bool:
        return bool(self.wavelengths or self.gates)

    @property
    def has_lags(self) -> bool:
        return bool(self.times or self.exposures)

    @property
    def keeps_history(self) -> bool:
        return self.needs_lengths or self.has_lags or any(variable.weighted_by for variable in self.variables)

    @property
    def frame_count(self) -> int:
        """The number of frames.

        A field has every wavelength at every time. A covariance has the first frame, each time and each wavelength.
        """
        return math.prod(self.frame_axes.values()) if self.is_field else 1 + sum(self.frame_axes.values())

    @property
    def lags(self) -> list[float]:
        """For each time, its difference from the first time."""
        return [time - self.times[0] for time in self.times] or [0.0]

    @property
    def field_frames(self) -> list[Frame]:
        """The frames of a field: every wavelength at every time."""
        return [Frame("field", n, *own) for n, own in enumerate(product(self.all_wavelengths, self.lags))]

    @property
    def covariance_frames(self) -> list[Frame]:
        """The first frame, each time at the first wavelength, and each wavelength at the first time."""
        return [
            Frame(None, 0, self.wavelength, 0.0),
            *(Frame("time", n, self.wavelength, time - self.times[0]) for n, time in enumerate(self.times)),
            *(Frame("wavelength", n, wavelength, 0.0) for n, wavelength in enumerate(self.wavelengths)),
        ]

    @property
    def axis_sizes(self) -> dict[str, int]:
        """The size of each axis that a variable may have after the pairs' axes; 0 for an axis that the render lacks."""
        lists = {"time": self.times, "wavelength": self.wavelengths, "gate": self.gates[1:], "exposure": self.exposures}
        return {axis: len(values) for axis, values in lists.items()}

    @property
    def variables(self) -> list[Variable]:
        """The variables of a covariance's result, with the main variable first."""
        present = [variable for variable in VARIABLES.values() if all(self.sizes_of(variable))]
        return [variable for variable in present if variable != COVARIANCE or self.is_full_covariance]

    def sizes_of(self, variable: Variable) -> tuple[int, ...]:
        return tuple(self.axis_sizes[axis] for axis in variable.axes)

    def is_matrix(self, variable: Variable) -> bool:
        return variable.is_correlation and self.is_full_covariance

    @property
    def main_variable(self) -> Variable:
        """The variable of a covariance that ``mi.render`` returns."""
        return self.variables[0] if self.output == "auto" else VARIABLES[self.output]

    @property
    def is_field(self) -> bool:
        return self.integrator == "speckle_field"

    @property
    def is_full_covariance(self) -> bool:
        return not self.is_field and self.entries == "all"


def read_settings(props: mi.Properties) -> Settings:
    require_usable(mi.variant())
    reader = Reader(props)
    if reader.one_of("wavelength", "wavelengths") is None:
        raise reader.error(
            'wavelength is missing. Add <float name="wavelength" value="..."/>, in scene units: '
            "0.0005 for 500 nm in a scene in millimetres."
        )
    for key in STOCK_KEYS:
        if key in reader:
            raise reader.error(f"Mitsuba's {key} has no meaning here. Remove it.")
    dimension = reader.integer("dimension", 3, least=2)
    if dimension > 3:
        raise reader.error(f"dimension is {dimension}. Give 2 or 3.")
    min_depth = reader.integer("min_depth", 1, least=1)
    max_depth = reader.integer("max_depth", -1, least=-1)
    if 0 <= max_depth < min_depth:
        raise reader.error(
            f"max_depth {max_depth} leaves no path. Give -1 for no limit, or at least {min_depth}: "
            "depth counts scattering events."
        )
    is_field = props.plugin_name() == "speckle_field"
    if "wavelength" in reader and isinstance(props["wavelength"], str):
        raise reader.error("wavelength is a string. Give it as a number (<float>), or give a list as wavelengths.")
    for key in ("gates", "exposures", "entries", "output"):
        if is_field and key in props:
            raise reader.error(f"{key} is for speckle_cov. Use that integrator, or remove {key}.")
    wavelengths = _positive_axis(reader, "wavelengths")
    return Settings(
        integrator=props.plugin_name(),
        wavelength=wavelengths[0] if wavelengths else reader.number("wavelength", above=0),
        samples=reader.integer("samples", least=1) if "samples" in reader else None,
        dimension=dimension,
        reverse_paths=reader.flag("reverse_paths", True),
        min_depth=min_depth,
        max_depth=max_depth,
        method=reader.choice("method", "auto", "direct", "legs", "photons", "local"),
        paired=reader.flag("paired", False),
        leg_threshold=_fraction(reader, "leg_threshold", LEG_THRESHOLD),
        target_error=_fraction(reader, "target_error") if "target_error" in reader else None,
        time_limit=reader.number("time_limit", above=0) if "time_limit" in reader else None,
        tolerance=_fraction(reader, "tolerance", 0.01),
        entries="all" if is_field else reader.choice("entries", "all", "diagonal"),
        realizations=reader.integer("realizations", 1, least=1) if is_field else 1,
        include_mean=is_field and reader.flag("include_mean", False),
        compute_mean=reader.flag("compute_mean", True),
        times=_times(reader),
        wavelengths=wavelengths,
        gates=() if is_field else _gates(reader),
        exposures=() if is_field else _positive_axis(reader, "exposures"),
        output="auto" if is_field else reader.choice("output", "auto", *VARIABLES),
        length_unit=reader.choice("length_unit", *LENGTH_UNITS) if "length_unit" in reader else None,
    )


def _gates(reader: Reader) -> tuple[float, ...]:
    edges = _axis(reader, "gates")
    if len(edges) == 1 or list(edges) != sorted(edges):
        raise reader.error('gates are the edges of optical path length. Give two or more that rise, as in "0 50 100".')
    return edges


def _positive_axis(reader: Reader, key: str) -> tuple[float, ...]:
    values = _axis(reader, key)
    if min(values, default=1) <= 0:
        raise reader.error(f"{key} holds {min(values):g}. Give numbers above 0.")
    return values


def _times(reader: Reader) -> tuple[float, ...]:
    if "frames" not in reader and "time_step" not in reader:
        return _axis(reader, "times")
    reader.one_of("times", "frames" if "frames" in reader else "time_step")
    frames, step = reader.integer("frames", least=1), reader.number("time_step", above=0)
    if frames > _MOST_FRAMES:
        raise reader.error(f"frames is {frames:,}. Give {_MOST_FRAMES:,} or fewer.")
    return tuple(step * number for number in range(frames))


def _axis(reader: Reader, key: str) -> tuple[float, ...]:
    values = tuple(reader.numbers(key).ravel().tolist()) if key in reader else ()
    if len(set(values)) < len(values):
        raise reader.error(f"{key} holds {Counter(values).most_common(1)[0][0]:g} twice. Give each value once.")
    return values


def _fraction(reader: Reader, key: str, default: float | None = None) -> float:
    value = reader.number(key, default, above=1e-5)
    if value >= 1:
        raise reader.error(f"{key} is {value:g}. Give a fraction below 1, such as 0.01.")
    return value
