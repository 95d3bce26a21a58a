"""The integrators' parameters."""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi

from ..backend import require_usable
from ..errors import SpeckleError
from .properties import Reader


@dataclass(frozen=True)
class Settings:
    integrator: str
    wavelength: float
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

    def __post_init__(self) -> None:
        if self.realizations > 1 and self.stops_early:
            raise SpeckleError(
                "speckle_field: target_error and time_limit need realizations to be 1, as all must have equal "
                "walks. Give samples instead."
            )

    @property
    def stops_early(self) -> bool:
        return self.target_error is not None or self.time_limit is not None

    @property
    def is_field(self) -> bool:
        return self.integrator == "speckle_field"

    @property
    def is_full_covariance(self) -> bool:
        return not self.is_field and self.entries == "all"


def read_settings(props: mi.Properties) -> Settings:
    require_usable(mi.variant())
    reader = Reader(props)
    if "wavelength" not in reader:
        raise reader.error(
            'wavelength is missing. Add <float name="wavelength" value="..."/>, in scene units: '
            "0.0005 for 500 nm in a scene in millimetres."
        )
    for key in ("timeout", "hide_emitters", "block_size", "samples_per_pass"):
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
    return Settings(
        integrator=props.plugin_name(),
        wavelength=reader.number("wavelength", above=0),
        samples=reader.integer("samples", least=1) if "samples" in reader else None,
        dimension=dimension,
        reverse_paths=reader.flag("reverse_paths", True),
        min_depth=min_depth,
        max_depth=max_depth,
        method=reader.choice("method", "auto", "direct"),
        paired=reader.flag("paired", False),
        leg_threshold=_fraction(reader, "leg_threshold", 0.01),
        target_error=_fraction(reader, "target_error") if "target_error" in reader else None,
        time_limit=reader.number("time_limit", above=0) if "time_limit" in reader else None,
        tolerance=_fraction(reader, "tolerance", 0.01) if is_field else 0.01,
        entries="all" if is_field else reader.choice("entries", "all", "diagonal"),
        realizations=reader.integer("realizations", 1, least=1) if is_field else 1,
        include_mean=is_field and reader.flag("include_mean", False),
    )


def _fraction(reader: Reader, key: str, default: float | None = None) -> float:
    value = reader.number(key, default, above=1e-5)
    if value >= 1:
        raise reader.error(f"{key} is {value:g}. Give a fraction below 1, such as 0.01.")
    return value
