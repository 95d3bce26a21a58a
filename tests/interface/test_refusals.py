"""Bad and unsupported input is named, with its mend."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

import mi_speckle
from helpers import (
    body,
    box,
    describe_scene,
    far,
    image,
    lamp,
    load,
    medium,
    near,
    render,
    ring,
    sphere,
    transform,
    waves,
)
from mi_speckle import SpeckleError

NAN = float("nan")


def cube(interior=None, **more):
    return box((1, 1, 1), interior or medium(), **more)


def refused(message):
    return pytest.raises(SpeckleError, match=message)


def changed(changes):
    scene = describe_scene(cube(), samples=10) | changes
    return {key: value for key, value in scene.items() if value is not None}


def cov(**settings):
    return {"integrator": {"type": "speckle_cov", "wavelength": 0.001} | settings}


CASES = {
    "wavelength is missing": {"integrator": {"type": "speckle_cov"}},
    "wavelength is 0": cov(wavelength=0.0),
    "wavelength is -1": cov(wavelength=-1.0),
    "wavelength is nan": cov(wavelength=NAN),
    "wavelength is inf": cov(wavelength=np.inf),
    "samples is 0": cov(samples=0),
    "dimension is 4": cov(dimension=4),
    "max_depth 0 leaves no path": cov(max_depth=0),
    "Choose one of: all, diagonal": cov(entries="diag"),
    "timeout has no meaning": cov(timeout=3.0),
    "1 sources and 2 views": cov(paired=True) | {"sensor": far(ring([0, 1]))},
    "view 0.*leaves the plane": cov(dimension=2) | {"sensor": far([(0, 1, 1)])},
    "no medium crosses the plane": cov(dimension=2) | {"shape0": cube(centre=(0, 5, 0))},
    "1,048,576 .* GiB.*entries=diagonal": {"sensor": image(1.0, 1024)},
    "no integrator": {"integrator": None},
    "PathIntegrator.*speckle_cov": {"integrator": {"type": "path"}},
    "no sensor": {"sensor": None},
    "PerspectiveCamera.*farfield": {"sensor": {"type": "perspective"}},
    "HDRFilm cannot hold": {"sensor": far([(0, 0, 1)]) | {"film": {"type": "hdrfilm"}}},
    "a list sets its own size": {"sensor": far([(0, 0, 1)]) | {"film": {"type": "sensor_array", "width": 9}}},
    "crop_width has no meaning": {"sensor": image(1.0, 4) | {"film": {"type": "sensor_array", "crop_width": 2}}},
    "sampler has no effect": {"sensor": far([(0, 0, 1)]) | {"sampler": {"type": "independent"}}},
    "no directions are given": {"sensor": {"type": "farfield"}},
    "no points are given": {"sensor": {"type": "nearfield"}},
    "fov and count exclude": {"sensor": {"type": "farfield", "fov": 1.0, "count": 3}},
    "corners more than 90": {"sensor": image(170.0, 8)},
    "scales or shears": {"sensor": image(1.0, 2, to_world=transform().scale([1, 2, 1]))},
    "not rows of three": {"sensor": far([0, 0, 1, 1])},
    "NaN or infinity": {"sensor": near([(0, NAN, 1)])},
    "Cannot read.*absent.csv": {"sensor": {"type": "farfield", "filename": "absent.csv"}},
    "no source": {"source0": None},
    r"\(0, 0, 0\)": {"source0": waves([(0, 0, 0)])},
    "not perpendicular": {"source0": {"type": "planewave", "direction": [0, 1, 0], "tilts": "0 1"}},
    "not a coherent source": {"source0": {"type": "constant"}},
    "intensity is -1": {"source0": lamp((0, 0, -5), -1.0)},
    "field is infinite": {"source0": lamp((0, 0, 0.5)), "sensor": near([(0, 0, 0.5)])},
    "no medium": {"shape0": None},
    "shape0.*reflects diffusely": {"shape0": {"type": "cube", "interior": medium()}},
    "is black, so no light": {"shape0": cube(bsdf={"type": "diffuse", "reflectance": 0.0})},
    "has a specular_reflectance": {"shape0": cube(bsdf={"type": "dielectric", "specular_reflectance": 0.5})},
    "ThinDielectric": {"shape0": cube(bsdf={"type": "thindielectric"})},
    "lies on a refracting interface": {"shape0": cube(index=1.4), "sensor": near([(0.3, 0.2, 1)])},
    "leg_threshold is 2": cov(leg_threshold=2.0),
    "test legs.*were not found": cov(leg_threshold=0.9, method="legs")
    | {"shape0": cube(medium(0.3), index=2.4), "source0": waves([(1, 2, 3)])},
    "rougher one way": {"shape0": cube(bsdf={"type": "roughdielectric", "alpha_u": 0.1, "alpha_v": 0.3})},
    "alpha 0.001": {"shape0": cube(bsdf={"type": "roughdielectric", "alpha": 0.001})},
    "shape0.*albedo is 1.5": {"shape0": cube(medium(albedo=1.5))},
    "sigma_t is -2": {"shape0": cube(medium(-2.0))},
    "sigma_t is inf": {"shape0": cube(medium(np.inf))},
    "SGGX": {"shape0": cube(medium(phase={"type": "sggx", "S": {"type": "constvolume"}}))},
    "shape0.*not supported": {"shape0": body(medium(), type="disk")},
    "shape0.*is open": {"shape0": body(medium(), type="rectangle")},
    "inside out": {"shape0": box((1, 1, -1), medium())},
    "Sphere. is inside out": {"shape0": sphere(1.0, medium(), flip_normals=True)},
    "stretched": {"shape0": sphere(1.0, medium(), to_world=transform().scale([1, 2, 1]))},
    "no shape around it": {"shape0": cube(exterior=medium(3.0))},
    "overlaps shape": {"shape1": sphere(1.0, medium(2.0), centre=(1.9, 0, 0))},
    "overlaps": {"shape1": cube(centre=(1.5, 0.5, 0.5))},
    'name="exterior"': {"shape1": sphere(0.5, medium(2.0))},
}


@pytest.mark.parametrize("message", CASES)
def test_refusal(message):
    with refused(message):
        mi_speckle.render(mi.load_dict(changed(CASES[message])))


def test_a_parameter_of_the_other_integrator():
    with pytest.raises(RuntimeError, match="realizations"):
        mi.load_dict(changed(cov(realizations=3)))


@pytest.mark.parametrize("variant", ["llvm_ad_mono", "llvm_ad_rgb", "llvm_ad_spectral"])
@pytest.mark.parametrize(
    "colour",
    [{"type": "rgb", "value": [0.2, 0.5, 0.7]}, {"type": "spectrum", "value": [(400.0, 0.2), (700.0, 0.8)]}],
)
def test_colours_are_never_averaged(variant, colour):
    mi.set_variant(variant)
    for changes in (
        {"shape0": cube(medium(sigma_t=colour))},
        {"shape0": cube(medium(albedo=colour))},
        {"source0": lamp((0, 0, -3), colour)},
        {"source0": waves() | {"irradiance": colour}},
    ):
        with refused("is coloured"):
            mi_speckle.render(mi.load_dict(changed(changes)))


def test_a_view_on_a_lamp_outside_has_speckle_but_no_mean():
    with pytest.warns(mi_speckle.SpeckleWarning, match="NaN"):
        result = render(cube(), lamp((0, 0.1, -3)), near([(0, 0.1, -3), (0, 0, -4)]), samples=100)
    assert np.isnan(result["mean"].values[0]).tolist() == [True, False]
    assert (result["variance"] > 0).all()


def test_scalar_variants_say_what_to_type():
    mi.set_variant("scalar_rgb")
    with refused(r"mi.set_variant\('llvm_ad_mono'\)"):
        load(cube())


def test_a_scene_from_another_variant():
    scene = load(cube())
    mi.set_variant("llvm_ad_rgb")
    with refused("Load it again"):
        mi_speckle.render(scene)


def test_the_pairing_that_aborts(monkeypatch):
    mi.set_variant("llvm_ad_mono")
    monkeypatch.setattr(dr, "__version__", "1.5.0")
    monkeypatch.setattr(dr.detail, "llvm_version", lambda: (15, 0, 6))
    with refused("pip install mitsuba==3.9.0"):
        load(cube())
    with refused("pip install mitsuba==3.9.0"):  # no integrator has been read when a mesh compiles its normals
        mi.load_dict({"type": "meshfile", "filename": "absent.stl", "face_normals": False})


@pytest.mark.parametrize("arguments", [{"samples": 0}, {"samples": 2.5}, {"seed": -1}, {"sensor": 3}])
def test_bad_arguments(arguments):
    with pytest.raises(SpeckleError, match=next(iter(arguments))):
        mi_speckle.render(load(cube()), **arguments)
