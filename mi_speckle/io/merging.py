"""Pooling runs of one scene."""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from mi_speckle.errors import SpeckleError
from mi_speckle.io.former_releases import warn_of_former_faults


def merge(results: Iterable[xr.Dataset]) -> xr.Dataset:
    """Pool results with different seeds: covariances by their walks, fields as further realizations.

    The attribute ``seeds`` lists all that went in, so that none can be pooled twice.
    """
    parts = list(results)
    if not parts or any("fingerprint" not in part.attrs or "seed" not in part.attrs for part in parts):
        raise SpeckleError("merge needs results of a render, one or more.")
    if any("parameter" in part.dims for part in parts):
        raise SpeckleError("merge does not pool derivatives. Average them yourself, or render with more samples.")
    names = [{part.attrs["fingerprint"], *part.attrs.get("former_fingerprints", "").split()} for part in parts]
    newest = max(names, key=len)
    for number, (part, own) in enumerate(zip(parts, names, strict=True), 1):
        is_same = own & newest and names[0] & newest
        if number > 1 and not (is_same and part.attrs["include_mean"] == parts[0].attrs["include_mean"]):
            raise SpeckleError(f"Result {number} is of another scene or other settings than the first. Leave it out.")
    seeds = [seed for part in parts for seed in str(part.attrs.get("seeds", part.attrs["seed"])).split()]
    for seed in seeds:
        if seeds.count(seed) > 1:
            raise SpeckleError(
                f"Seed {seed} occurs twice, and the same walks would count double. Render with another seed."
            )

    warn_of_former_faults(parts)
    samples = np.array([part.attrs["samples"] for part in parts])
    fullest = max(parts, key=len)
    if "field" in fullest:
        merged = fullest.drop_vars("field").assign(
            field=xr.concat([part["field"] for part in parts], "realization"),
            effective_terms=xr.concat([part["effective_terms"] for part in parts], "part").min("part"),
        )
        attributes: dict[str, Any] = {"samples": int(samples.min())}
    else:
        merged, attributes = fullest.copy(), {"samples": int(samples.sum())}
        shares = list(zip(samples / samples.sum(), parts, strict=True))
        for name in [name for name in merged if f"{name}_stderr" in merged]:
            # Legs have no bias, and no variables for it.
            merged[name] = sum(share * part.get(name, 0) for share, part in shares)
            variance = sum((share * part.get(f"{name}_stderr", 0)) ** 2 for share, part in shares)
            merged[f"{name}_stderr"] = variance**0.5
        if "contrast_lag_error" in merged:
            # All runs have the same lags, so pooling does not lower that part of the error.
            by_lags = [share * part.get("contrast_lag_error", 0) for share, part in shares]
            merged["contrast_lag_error"] = common = sum(by_lags)
            merged["contrast_stderr"] = (merged["contrast_stderr"] ** 2 + common**2 - sum(x**2 for x in by_lags)) ** 0.5
    if computed := [part for part in parts if "mean_not_computed" not in part.attrs]:
        merged["mean"], merged.attrs = computed[0]["mean"], dict(merged.attrs)
        merged.attrs.pop("mean_not_computed", None)
    for name in ("undersampled", "gated_undersampled"):
        if marks := [part[name] for part in parts if name in part]:
            # Each field stands alone, but a pooled covariance has all the walks of its best part.
            merged[name] = reduce(operator.or_ if "field" in merged else operator.and_, marks)
    if len({part.attrs.get("estimator", "legs") for part in parts}) > 1:
        attributes |= {"estimator": "legs and photons", "estimator_reason": "runs of both were merged"}
    if any("fourier_error" in part.attrs for part in parts):
        worst = max(parts, key=lambda part: part.attrs.get("fourier_error", -1))
        attributes |= {name: worst.attrs[name] for name in ("method", "fourier_error")}
    cut_walks = sum(part.attrs["cut_walks"] for part in parts)
    return merged.assign_attrs(attributes, seeds=" ".join(seeds), cut_walks=cut_walks)
