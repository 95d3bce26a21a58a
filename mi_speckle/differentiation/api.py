"""``derivatives`` and ``sensitivity``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mi_speckle.arrays import Array
from mi_speckle.differentiation.maps import Map, map_for
from mi_speckle.differentiation.parameters.naming import matching, named
from mi_speckle.differentiation.parameters.reading import read_parameters
from mi_speckle.differentiation.passes import Differentiation
from mi_speckle.differentiation.quantities import Quantity
from mi_speckle.errors import SpeckleError
from mi_speckle.film.batch_means import with_error
from mi_speckle.rendering import prepare, whole_number

_SHARED_ATTRIBUTES = ("format_version", "package_version", "variant", "wavelength", "samples")


def derivatives(
    scene: mi.Scene,
    parameters: str | Sequence[str],
    *,
    samples: int | None = None,
    seed: int = 0,
    target_error: float | None = None,
    time_limit: float | None = None,
    sensor: int | mi.Sensor | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Render a ``speckle_cov`` scene, with its derivatives by some parameters of its media.

    Args:
        scene: A loaded Mitsuba scene.
        parameters: Names, such as ``"brain.diffusion"`` or ``"g"``, each of one number. See docs/derivatives.md.
        samples: As for ``render``, as are the rest. ``target_error`` is that of the variance, not of its derivatives.

    Returns:
        The result of ``render`` without its mean. For each estimate ``x`` it also has ``d_x`` and ``d_x_stderr``, along
        a first axis ``parameter``. Where they can be had, ``g1`` (its modulus), ``gated_g1`` and the
        ``intensity_correlation`` of each pair with the first are among the estimates.
    """
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    with dr.suspend_grad():
        problem, _ = prepare(scene, sensor, None, samples, target_error, time_limit)
        chosen = named(read_parameters(scene, problem), names or [""], scene)
        for parameter in (parameter for parameter in chosen if not parameter.is_number):
            raise SpeckleError(
                f"{parameter.name} holds {parameter.value.size:,} numbers. Use sensitivity for a derivative by each; "
                "or name one, such as velocity_x, speed, scale or sigma_s."
            )
        job = Differentiation(problem, [parameter.variation(problem) for parameter in chosen], progress)
        result = job.forward([np.ones(1)] * len(chosen), whole_number("seed", seed, least=0), progress)
    for name, quantity in job.quantities.items():
        like = _labelled(result, name, quantity)
        if name not in result:
            _put(result, name, like.dims, like.shape, *with_error(job.estimates_of(quantity)))
        slopes, errors = zip(*(with_error(job.slopes_of(quantity, [n])) for n in range(len(names))), strict=True)
        _put(result, f"d_{name}", ("parameter", *like.dims), (len(names), *like.shape), slopes, errors)
    values = [float(parameter.value) for parameter in chosen]
    return result.assign_coords(parameter=names, parameter_value=("parameter", values))


def sensitivity(
    scene: mi.Scene,
    parameter: str,
    of: str = "variance",
    *,
    at: Mapping[str, int] | None = None,
    shape: int | Sequence[int] | None = None,
    bounds: ArrayLike | None = None,
    samples: int | None = None,
    seed: int = 0,
    target_error: float | None = None,
    time_limit: float | None = None,
    sensor: int | mi.Sensor | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The derivative of one value of a result by each entry of a parameter, such as each voxel of a grid.

    Args:
        scene: A loaded Mitsuba scene with ``speckle_cov``.
        parameter: Its name, as for ``derivatives``. With ``shape``, it may be that of several bodies.
        of: An estimate of ``derivatives``, such as ``"g1"``. Of a complex one the real part counts.
        at: Which value of it, by its number along each axis that has several: ``{"view": 1, "time": 3}``.
        shape: For a parameter that is a number: the voxels of a map along x, y and z, within each of which it varies.
        bounds: The map's two corners. Default: those of the bodies.
        samples: As for ``render``, as are the rest.

    Returns:
        ``sensitivity`` and ``sensitivity_stderr``, and the ``value`` itself with its ``value_stderr``. The sum over a
        map is the derivative for a uniform change within its bounds.
    """
    seed = whole_number("seed", seed, least=0)
    with dr.suspend_grad():
        problem, _ = prepare(scene, sensor, None, samples, target_error, time_limit)
        known = read_parameters(scene, problem)
        chosen = named(known, [parameter], scene) if shape is None else matching(known, parameter, scene)
        layout: Map = map_for(chosen, problem, shape, bounds)
        job = Differentiation(problem, layout.variations, progress)
        if of not in job.quantities:
            raise SpeckleError(f"This scene has no estimate {of!r}. Choose among: {', '.join(job.quantities)}.")
        quantity = job.quantities[of]
        weights = _chosen_value(_labelled(job.blank_result(), of, quantity), of, dict(at or {}))
        result = job.forward(None, seed, progress)
        adjoints = quantity.adjoints(job.sums(), weights)
        gradients = layout.shaped(job.backward(adjoints, result.attrs["samples"], seed, True, progress))
    value, error = (part.ravel()[weights.argmax()].real for part in with_error(job.estimates_of(quantity)))
    maps = {
        "sensitivity": gradients.mean(axis=0),
        "sensitivity_stderr": gradients.std(axis=0) / (len(gradients) - 1) ** 0.5,
    }
    attributes: dict[str, Any] = {name: result.attrs[name] for name in _SHARED_ATTRIBUTES}
    return xr.Dataset(
        {name: (layout.axes, values) for name, values in maps.items()}
        | {"value": ((), value), "value_stderr": ((), error)},
        layout.coordinates,
        attributes | {"parameter": parameter, "of": of + "".join(f", {axis} {n}" for axis, n in (at or {}).items())},
    )


def _labelled(result: xr.Dataset, name: str, quantity: Quantity) -> xr.DataArray:
    """An array of ``result`` that has the axes of ``quantity``."""
    like = result[quantity.like]
    return like if name in result else like.isel({axis: 0 for axis in like.dims if str(axis).endswith("2")}, drop=True)


def _put(
    result: xr.Dataset, name: str, axes: tuple, shape: tuple[int, ...], values: ArrayLike, errors: ArrayLike
) -> None:
    result[name], result[f"{name}_stderr"] = ((axes, np.reshape(part, shape)) for part in (values, errors))


def _chosen_value(like: xr.DataArray, name: str, at: dict[str, int]) -> Array:
    """Weights with the shape of ``like``, which are 1 at the place ``at`` and 0 elsewhere."""
    sizes = {str(axis): size for axis, size in like.sizes.items()}
    place = {axis: 0 for axis, size in sizes.items() if size == 1} | at
    if place.keys() != sizes.keys() or not all(place[axis] in range(-size, size) for axis, size in sizes.items()):
        raise SpeckleError(f"{name} has the axes {sizes}, and at is {at}. Give a number along each that has several.")
    weights = np.zeros(like.shape)
    weights[tuple(int(place[axis]) for axis in sizes)] = 1
    return weights
