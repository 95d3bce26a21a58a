"""A few lines about a result, for people."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mi_speckle.io.result import main_quantity


def summarise(result: xr.Dataset, seconds: float) -> str:
    attrs, values = result.attrs, main_quantity(result)
    axes = ", ".join(f"{name} {size}" for name, size in values.sizes.items())
    return "\n".join(
        [
            f"{values.name} ({axes})",
            f"{attrs['samples']:,} walks in {seconds:.1f} s, seed {attrs['seed']}, "
            f"{attrs['variant']}, {attrs['method']} sum",
            *describe_estimator(attrs),
            _field_quality(result) if "field" in result else _error_reached(result),
            *(
                f"undersampled: {int(result[name].sum()):,} {things}"
                for name, things in (("undersampled", "pairs"), ("gated_undersampled", "gated values"))
                if name in result and result[name].any()
            ),
            *([f"mean: not computed, as {attrs['mean_not_computed']}"] if "mean_not_computed" in attrs else []),
        ]
    )


def describe_estimator(attrs: Mapping[Any, Any]) -> list[str]:
    lines = [f"estimator: {attrs['estimator']}, as {attrs['estimator_reason']}"]
    if attrs.get("guided"):
        lines.append("  walks are guided towards the sensor")
    if "cone_degrees" in attrs:
        lines.append(
            f"  {attrs['photons_per_walk']:,} photons a walk; cones of {attrs['cone_degrees']:.2g} degrees, "
            f"whose bias a pilot run puts under {attrs['cone_bias']:.2%}"
        )
    return lines


def _error_reached(result: xr.Dataset) -> str:
    variance, error = result["variance"].values, result["variance_stderr"].values
    lit = variance > 0
    if not lit.any():
        return "no scattered light has reached the views"
    relative = error[lit] / variance[lit]
    return f"standard error of the variance: {np.median(relative):.2%} typical, {relative.max():.2%} at worst"


def _field_quality(result: xr.Dataset) -> str:
    terms, intensity = result["effective_terms"].values, np.abs(result["field"].values) ** 2
    if not terms.all():
        return f"mean intensity {intensity.mean():.4g}; a source has sent no scattered light to the middle view"
    return (
        f"mean intensity {intensity.mean():.4g}; about {terms.min():,.0f} effective terms a view, "
        f"which leaves an error of {terms.min() ** -0.5:.1%} in the speckle's statistics"
    )
