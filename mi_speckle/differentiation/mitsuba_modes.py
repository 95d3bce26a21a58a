"""Dr.Jit's forward and backward passes through ``mi.render``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.differentiation.parameters.naming import held_by, holder_of
from mi_speckle.differentiation.parameters.parameter import Parameter
from mi_speckle.differentiation.parameters.reading import read_parameters
from mi_speckle.differentiation.passes import Differentiation
from mi_speckle.differentiation.quantities import Sum
from mi_speckle.io.result import as_real_pairs, main_quantity
from mi_speckle.problem.problem import Problem


@dataclass
class _Input:
    held: Any  # the Dr.Jit array
    parameter: Parameter

    @property
    def entries(self) -> slice | int:
        """The parameter's entries in the flat Dr.Jit array. An array of one number stands for all its entries."""
        entry = self.parameter.entry
        return slice(None) if entry is None else entry if dr.width(self.held) > 1 else 0


def tangent_image(scene: mi.Scene, parameters: mi.SceneParameters, problem: Problem, seed: int) -> mi.TensorXf:
    inputs = _inputs(scene, parameters, problem)
    tangents = [np.ravel(dr.grad(one.held))[one.entries] for one in inputs]
    with dr.suspend_grad():
        job = Differentiation(problem, [one.parameter.variation(problem) for one in inputs])
        flat = [one.parameter.flattened(tangent, problem) for one, tangent in zip(inputs, tangents, strict=True)]
        values = main_quantity(job.forward(flat, seed, progress=False))
        slopes = job.slopes_of(job.quantities[problem.settings.main_variable.name], range(len(inputs)))[0]
    return mi.TensorXf(as_real_pairs(np.nan_to_num(slopes).reshape(values.shape)))


def add_gradients(
    scene: mi.Scene, parameters: mi.SceneParameters, problem: Problem, seed: int, weights: Array, walks: int | None
) -> None:
    """Propagates the image's ``weights``, whose last axis is (real, imaginary), back to the scene's parameters.

    ``walks`` is the number of walks that the render took, for a render that stops by itself.
    """
    inputs = _inputs(scene, parameters, problem)
    with dr.suspend_grad():
        job = Differentiation(problem, [one.parameter.variation(problem) for one in inputs])
        quantity, sums = job.quantities[problem.settings.main_variable.name], {}
        walks = walks if problem.settings.stops_early else job.walks
        if walks is None or not isinstance(quantity, Sum):
            walks, sums = job.forward(None, seed, progress=False).attrs["samples"], job.sums()
        is_complex = problem.settings.main_variable.is_correlation
        adjoints = quantity.adjoints(sums, weights @ (1, 1j) if is_complex else weights[..., 0])
        gradients = job.backward(adjoints, walks, seed, with_errors=False, progress=False)
    objective = mi.Float64(0)
    for one, gradient in zip(inputs, gradients, strict=True):
        flat = one.held.array if dr.is_tensor_v(one.held) else one.held
        whole = np.zeros(dr.width(flat))
        whole[one.entries] = one.parameter.shaped(gradient, problem).ravel().squeeze()
        objective += mi.Float64(dr.sum(flat * type(flat)(whole)))
    if inputs:
        dr.backward_from(objective, flags=dr.ADFlag.ClearVertices)


def _inputs(scene: mi.Scene, parameters: mi.SceneParameters, problem: Problem) -> list[_Input]:
    keys = {holder_of(parameters, key): key for key in parameters.keys() if dr.grad_enabled(parameters[key])}  # noqa: SIM118
    with dr.suspend_grad():
        known = read_parameters(scene, problem)
    return [_Input(parameters[key], found) for key in keys.values() for found in held_by(known, parameters, key)]
