"""Mitsuba's idiom for derivatives, the parameters' names, and what is refused."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mi_speckle
from helpers import blend, box, far, grid, load, medium, moving, ring, uneven
from mi_speckle import SpeckleError, SpeckleWarning
from mi_speckle.arrays import download, upload, upload_vectors
from mi_speckle.media.grids import Voxels
from mi_speckle.media.voxels import VoxelCells, VoxelField

pytestmark = pytest.mark.filterwarnings("ignore:.*undersampled")
ALBEDO = "shape0.interior_medium.albedo.value.value"


def block(inside=None, index=1.0, **settings):
    return load(
        box((1, 1, 1), inside or medium(1.0, 0.9, 0.3), index=index),
        sensor=far(ring([40])),
        **{"samples": 2000} | settings,
    )


def two_bodies(first, second, **options):
    return load([box((1, 1, 1), first), box((1, 1, 1), second, centre=(3, 0, 0))], samples=500, **options)


def test_adam_finds_an_albedo():
    target, scene = mi.render(block(medium(1.0, 0.5, 0.3), samples=50_000), seed=100), block()
    parameters, optimiser = mi.traverse(scene), mi.ad.Adam(lr=0.04, beta_1=0.5, beta_2=0.7)
    optimiser[ALBEDO] = parameters[ALBEDO]
    for step in range(16):
        parameters.update(optimiser)
        dr.backward(dr.sum(dr.square(mi.render(scene, parameters, seed=step) - target), axis=None))
        optimiser.step()
    assert optimiser[ALBEDO][0] == pytest.approx(0.5, abs=0.04)


def test_forward_from_a_parameter_and_backward_to_what_made_it():
    expected = mi_speckle.derivatives(block(), "albedo", seed=5)["d_variance"].item()
    scene, root = block(time_limit=1000.0), mi.Float(0.9**0.5)
    parameters = mi.traverse(scene)
    dr.enable_grad(parameters[ALBEDO])
    image = mi.render(scene, parameters, seed_grad=5)
    dr.forward(parameters[ALBEDO])
    assert dr.grad(image).array[0] == pytest.approx(expected, rel=1e-4)
    dr.enable_grad(root)
    parameters.update({ALBEDO: root * root})
    dr.backward(dr.sum(mi.render(scene, parameters, seed_grad=5), axis=None))
    assert dr.grad(root)[0] == pytest.approx(2 * 0.9**0.5 * expected, rel=1e-4)


@pytest.mark.parametrize(
    "key", ["shape0.vertex_positions", "source0.irradiance", "integrator.wavelength", "shape0.bsdf.alpha.value"]
)
def test_other_parameters_are_refused_by_name(key):
    shape = box((1, 1, 1), medium()) | ({"bsdf": {"type": "roughdielectric", "ext_ior": 1.0}} if "bsdf" in key else {})
    scene = load(shape)
    parameters = mi.traverse(scene)
    dr.enable_grad(parameters[key])
    with pytest.raises(SpeckleError, match=f"{key} cannot be differentiated"):
        scene.integrator().render_backward(scene, parameters, mi.TensorXf(np.ones((1, 1, 1, 1, 2))))
    with pytest.raises(SpeckleError, match=f"{key} cannot be differentiated"):
        scene.integrator().render_forward(scene, parameters)


HOLED = grid(np.array([0.0, 1, 1]).reshape(3, 1, 1), (1, 1, 1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mi_speckle.derivatives(block(integrator="speckle_field"), "g"), "speckle_field is not differentiable"),
        (lambda: mi_speckle.derivatives(block(index=1.3), "shape0.bsdf.eta"), "no parameter.*shape0.sigma_s"),
        (lambda: mi_speckle.derivatives(block(), ["g", "shape0.g"]), "one and the same"),
        (lambda: mi_speckle.derivatives(two_bodies(medium(1.0), medium(2.0)), "g"), "shape0.g or shape1.g"),
        (lambda: mi_speckle.derivatives(two_bodies(medium(), medium()), ["shape0.g", "shape1.g"]), "optimize=False"),
        (lambda: mi_speckle.derivatives(block(medium(phase=moving(velocity=(1, 0, 0)))), "velocity"), "velocity_x"),
        (lambda: mi_speckle.derivatives(two_bodies(medium(0.0), medium()), "shape0.sigma_s"), "sigma_s is 0"),
        (lambda: mi_speckle.sensitivity(block(uneven(HOLED)), "sigma_t"), "0 in 1 of 3 entries.*floor"),
        (
            lambda: mi_speckle.derivatives(
                block(medium(phase=blend(1.0, {"type": "hg"}, {"type": "rayleigh"}))), "weight"
            ),
            "0 or 1",
        ),
        (lambda: mi_speckle.sensitivity(block(), "g"), "Give shape"),
        (lambda: mi_speckle.sensitivity(block(), "g", shape=(2, 2)), "whole numbers"),
        (lambda: mi_speckle.sensitivity(block(), "g", shape=2, bounds=[(0, 0, 0), (1, 0, 1)]), "lower corner"),
        (lambda: mi_speckle.sensitivity(block(), "g", "g1", shape=2), "no estimate 'g1'"),
        (lambda: mi_speckle.sensitivity(block(), "g", at={"view": 1}, shape=2), "has the axes"),
        (lambda: mi_speckle.render(block(output="contrast")), "gives only covariance, variance"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(SpeckleError, match=words):
        call()


def test_a_shared_medium_is_pointed_out():
    with pytest.warns(SpeckleWarning, match="shape0.sigma_a is also shape1.sigma_a"):
        mi_speckle.derivatives(two_bodies(medium(), medium()), "shape0.sigma_a")


@pytest.mark.parametrize("suffix", [".npz", ".nc", ".mat"])
def test_derivatives_and_maps_are_saved_whole(suffix, tmp_path):
    found = mi_speckle.derivatives(block(), [ALBEDO, "mu_a"])
    for result in (found, mi_speckle.sensitivity(block(), "albedo", shape=(3, 1, 2))):
        mi_speckle.save(result, tmp_path / f"saved{suffix}")
        mi_speckle.save(again := mi_speckle.load(tmp_path / f"saved{suffix}"), tmp_path / "saved.png")
        assert again.identical(result)
    with pytest.raises(SpeckleError, match="does not pool derivatives"):
        mi_speckle.merge([found, found.assign_attrs(seed=1)])


@settings(max_examples=10)
@given(st.integers(0, 1000), st.booleans())
def test_the_weights_of_voxels_give_a_grids_values_and_integrals(seed, trilinear):
    rng, bounds = np.random.default_rng(seed), np.array([(-1.0, -1, -1), (4, 3, 2)])
    voxels = Voxels(rng.uniform(0, 1, (4, 3, 2)).astype(np.float32), np.eye(4)[:3], trilinear)
    origin, way = (upload_vectors(part) for part in (rng.uniform(-2, 4, (16, 3)), rng.normal(size=(16, 3))))
    line, values = (
        (origin, dr.normalize(way), upload(mi.Float64, rng.uniform(0, 6, 16)), bounds),
        upload(mi.Float, voxels.values),
    )
    cells, field = VoxelCells(voxels), VoxelField(voxels)

    def on_entry(voxel, weight):
        return weight * dr.gather(mi.Float, values, voxel)

    assert download(cells.visit_at(on_entry, origin), 16) == pytest.approx(download(field.at(origin), 16), abs=1e-5)
    marched = field.march(*line, mi.Float(dr.inf), mi.Bool(True))[0]
    assert download(cells.visit_along(on_entry, *line), 16) == pytest.approx(download(marched, 16), abs=1e-4)
