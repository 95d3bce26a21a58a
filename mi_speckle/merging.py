"""Pooling runs of one scene."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from .errors import SpeckleError


def merge(results: Iterable[xr.Dataset]) -> xr.Dataset:
    """Pool results with different seeds: covariances by their walks, fields as further realizations.

    The attribute ``seeds`` lists all that went in, so that none can be pooled twice.
    """
    parts = list(results)
    if not parts or any("fingerprint" not in part.attrs or "seed" not in part.attrs for part in parts):
        raise SpeckleError("merge needs results of a render, one or more.")
    for number, part in enumerate(parts[1:], 2):
        if part.attrs["fingerprint"] != parts[0].attrs["fingerprint"]:
            raise SpeckleError(f"Result {number} is of another scene or other settings than the first. Leave it out.")
    seeds = [seed for part in parts for seed in str(part.attrs.get("seeds", part.attrs["seed"])).split()]
    for seed in seeds:
        if seeds.count(seed) > 1:
            raise SpeckleError(
                f"Seed {seed} occurs twice, and the same walks would count double. Render with another seed."
            )

    samples = np.array([part.attrs["samples"] for part in parts])
    if "field" in parts[0]:
        merged = (
            parts[0]
            .drop_vars("field")
            .assign(
                field=xr.concat([part["field"] for part in parts], "realization"),
                effective_terms=xr.concat([part["effective_terms"] for part in parts], "part").min("part"),
            )
        )
        attributes = {"samples": int(samples.min())}
    else:
        merged, attributes = parts[0].copy(), {"samples": int(samples.sum())}
        shares = list(zip(samples / samples.sum(), parts, strict=True))
        for name in [name for name in merged if f"{name}_stderr" in merged]:
            merged[name] = sum(share * part[name] for share, part in shares)
            merged[f"{name}_stderr"] = sum((share * part[f"{name}_stderr"]) ** 2 for share, part in shares) ** 0.5
    if any("fourier_error" in part.attrs for part in parts):
        attributes |= {"method": "fourier", "fourier_error": max(part.attrs.get("fourier_error", 0) for part in parts)}  # type: ignore[dict-item]
    return merged.assign_attrs(
        attributes, seeds=" ".join(seeds), cut_walks=sum(part.attrs["cut_walks"] for part in parts)
    )
