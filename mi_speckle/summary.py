"""A few lines about a result, for people."""

import numpy as np
import xarray as xr

from .result import main_quantity


def summarise(result: xr.Dataset, seconds: float) -> str:
    attrs, values = result.attrs, main_quantity(result)
    axes = ", ".join(f"{name} {size}" for name, size in values.sizes.items())
    return "\n".join(
        [
            f"{values.name} ({axes})",
            f"{attrs['samples']:,} walks in {seconds:.1f} s, seed {attrs['seed']}, "
            f"{attrs['variant']}, {attrs['method']} sum",
            _field_quality(result) if "field" in result else _error_reached(result),
        ]
    )


def _error_reached(result: xr.Dataset) -> str:
    variance, error = result["variance"].values, result["variance_stderr"].values
    lit = variance > 0
    if not lit.any():
        return "no scattered light reaches the views"
    relative = error[lit] / variance[lit]
    return f"standard error of the variance: {np.median(relative):.2%} typical, {relative.max():.2%} at worst"


def _field_quality(result: xr.Dataset) -> str:
    terms = result["effective_terms"].values
    if not terms.any():
        return "no scattered light reaches the views"
    intensity = np.abs(result["field"].values) ** 2
    return (
        f"mean intensity {intensity.mean():.4g}; about {terms.min():,.0f} effective terms a view, "
        f"which leaves an error of {terms.min() ** -0.5:.1%} in the speckle's statistics"
    )
