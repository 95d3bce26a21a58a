"""Wavefronts from files, training sets, scans, and what is refused among them."""

import mitsuba as mi
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mi_speckle
from helpers import beam, box, describe_scene, far, image, load, medium, render, transform, waves
from mi_speckle import SpeckleError, analysis, training
from mi_speckle.plots import plot_render
from mi_speckle.rendering import prepare

pytestmark = pytest.mark.filterwarnings("ignore:.*undersampled", "ignore:The field has", "ignore:A speckle grain")
SLAB = box((300, 300, 10), medium(0.05))
PLANE = {"type": "wavefront", "to_world": transform().scale([60, 40, 1])}
LEVELS = np.array([[0, 64, 128], [192, 255, 32]], np.uint8)


def images_of(source):
    return prepare(load(SLAB, source, wavelength=1.0))[0].sources.images


SAVERS = {
    "png": lambda path: mi.Bitmap(LEVELS).write(str(path)),
    "tif": lambda path: tifffile.imwrite(path, LEVELS),
}


@pytest.mark.parametrize("suffix", SAVERS)
def test_a_picture_gives_its_levels_as_they_are_stored(suffix, tmp_path):
    SAVERS[suffix](path := tmp_path / f"levels.{suffix}")
    found = images_of(PLANE | {"filename": str(path), "phase_filename": str(path)})
    np.testing.assert_allclose(found, [LEVELS / 255 * np.exp(2j * np.pi * (LEVELS / 256))], atol=1e-6)


def test_a_picture_of_two_levels_is_a_phase_of_0_or_pi(tmp_path):
    tifffile.imwrite(path := tmp_path / "bits.tif", LEVELS > 100)
    found = images_of(PLANE | {"phase_filename": str(path)})
    np.testing.assert_allclose(found[0], np.where(LEVELS > 100, -1, 1), atol=1e-6)


def test_an_image_is_assigned_through_traverse():
    scene = load(SLAB, PLANE | {"phase": np.zeros((2, 3))}, wavelength=1.0)
    mi.traverse(scene).update({"source0.phase": np.arange(6.0)})
    np.testing.assert_allclose(prepare(scene)[0].sources.images.ravel(), np.exp(1j * np.arange(6)), atol=1e-6)


def test_a_curve_over_angles_is_not_fitted_under_a_wavefront():
    scene = load(SLAB, PLANE | {"phase": np.zeros((2, 3))}, wavelength=1.0)
    with pytest.raises(SpeckleError, match="Give the scene planewave and farfield"):
        mi_speckle.fit(scene, ["g"], memory=[(0.1, 0.9), (0.3, 0.6), (0.6, 0.3)], error=0.02)


def test_stacks_come_from_numpy_and_from_matlab(tmp_path):
    stack = np.arange(1, 25).reshape(4, 2, 3) * (1 + 2j)
    np.save(tmp_path / "stack.npy", stack)
    scipy.io.savemat(tmp_path / "stack.mat", {"stack": np.moveaxis(stack, 0, 2)})
    for name in ("stack.npy", "stack.mat"):
        np.testing.assert_allclose(images_of(PLANE | {"filename": str(tmp_path / name)}), stack)


ONES = np.ones((2, 3))
PUPIL = {"type": "wavefront", "numerical_aperture": 0.3, "amplitude": np.ones((16, 16))}
REFUSALS = {
    "to_world is missing": {"sources": {"type": "wavefront", "amplitude": ONES}},
    "so that they are square": {"sources": PLANE | {"amplitude": np.ones((3, 3))}},
    "Give both one size": {"sources": PLANE | {"amplitude": ONES, "phase": np.ones((3, 2))}},
    "Give a complex image as field": {"sources": PLANE | {"amplitude": 1j * ONES}},
    "gates is for speckle_cov": {"integrator": "speckle_field", "gates": "0 1"},
    "NaN or infinity": {"sources": PLANE | {"phase": ONES * np.nan}},
    "dark wherever light could pass": {"sources": PLANE | {"amplitude": [ONES, 0 * ONES]}},
    "Give larger pixels": {"sources": PLANE | {"amplitude": np.ones((100, 150))}},
    "Give more pixels": {"sources": PUPIL | {"amplitude": np.ones((2, 2))}},
    "polarisation matters": {"sources": PUPIL | {"numerical_aperture": 0.7}},
    "Crop them to a square": {"sources": PUPIL | {"amplitude": np.ones((16, 20))}},
    "a confocal beam needs legs": {"sources": PUPIL, "sensor": {"type": "confocal"}, "method": "photons"},
    "sources of one kind": {"sources": [beam(5.0), waves()], "sensor": {"type": "confocal"}},
    "GiB are at hand": {
        "sources": {"type": "wavefront", "width": 100, "to_world": transform().scale(1000)},
        "sensor": image(1.0, 1024),
        "integrator": "speckle_field",
    },
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals(cause):
    with pytest.raises((SpeckleError, RuntimeError), match=cause):
        mi_speckle.render(mi.load_dict(describe_scene(**{"shapes": SLAB, "wavelength": 1.0} | REFUSALS[cause])))


@pytest.fixture(scope="module")
def by_pixel():
    source = PLANE | {"width": 3, "height": 2}
    return render(SLAB, source, image(1.0, 4, 3), integrator="speckle_field", wavelength=1.0, samples=200)


@pytest.mark.slow
def test_a_matrix_is_labelled(by_pixel):
    matrix = analysis.transmission_matrix(by_pixel)
    assert matrix.dims == ("output", "input") and matrix["source_column"].values.tolist() == [0, 1, 2] * 2
    np.testing.assert_array_equal(matrix.unstack("output"), by_pixel["field"][0])
    np.testing.assert_array_equal(analysis.phase_conjugate(matrix, (2, 1)), analysis.phase_conjugate(matrix, 9))
    with pytest.raises(SpeckleError, match=r"no output \(3, 0\) among 3 x 4"):
        analysis.phase_conjugate(matrix, (3, 0))


@pytest.mark.slow
def test_a_training_set_is_resumed_and_never_mixed(by_pixel, tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    objects, path, write = np.random.default_rng(0).random((7, 2, 3)), tmp_path / "set.zarr", training.write
    monkeypatch.setattr(training, "_VALUES_A_CHUNK", 24)

    def fail_late(store, values, region):
        if region["sample"].start == 4:
            raise KeyboardInterrupt
        write(store, values, region)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training, "write", fail_late)
        mi_speckle.training_set(path, by_pixel, objects)
    assert xr.open_zarr(path, consolidated=False)["done"].values.sum() == 4
    store = mi_speckle.training_set(path, by_pixel, objects)
    expected = np.tensordot(objects.reshape(7, 6), by_pixel["field"].values[0], 1)
    np.testing.assert_allclose(store["field"], expected, atol=1e-5 * np.abs(expected).max())
    np.testing.assert_allclose(store["intensity"], np.abs(store["field"]) ** 2, rtol=1e-5)
    np.testing.assert_array_equal(store["object"], objects)
    with pytest.raises(SpeckleError, match="Give another path"):
        mi_speckle.training_set(path, by_pixel, objects[::-1])


def spectrum_of(length, inverses):
    echo = xr.DataArray(
        np.exp(2j * np.pi * inverses * length)[None], {"wavelength": 1 / inverses}, ("pair", "wavelength")
    )
    variables = {"field": 0 * echo.expand_dims("realization"), "mean": echo, "effective_terms": ("pair", [1e6])}
    return xr.Dataset(variables, attrs={"include_mean": 0})


@given(st.floats(0.2, 1.8), st.booleans(), st.sampled_from(["hann", "boxcar"]))
def test_an_echo_shows_at_its_length_with_its_power(length, is_even_in_wavelength, window):
    inverses = 1 / np.linspace(1 / 800, 1 / 737, 128) if is_even_in_wavelength else np.linspace(737, 800, 128)
    scan = abs(analysis.a_scan(spectrum_of(length, inverses), start=0, window=window).squeeze()) ** 2
    step = float(scan["path"][1])
    assert scan.idxmax() == pytest.approx(length, abs=0.51 * step)
    assert scan.sum() * step == pytest.approx(1, rel=0.02)


def test_a_b_scan_without_a_group_index_says_that_its_depth_is_optical():
    result = spectrum_of(2 * 1.4 * 0.5, np.linspace(737, 800, 128))
    result["source_focus"] = ("pair", "xyz"), np.zeros((1, 3))
    assert analysis.b_scan(result, group_index=1.4, start=0).squeeze().idxmax() == pytest.approx(0.5, abs=0.006)
    with pytest.warns(mi_speckle.SpeckleWarning, match="optical depth"):
        assert analysis.b_scan(result, start=0).squeeze().idxmax() == pytest.approx(0.7, abs=0.008)


@pytest.mark.slow
def test_the_spectrum_of_one_view_is_plotted_against_wavelength():
    wavelengths = np.linspace(1, 1.01, 12)
    options = {"integrator": "speckle_field", "wavelength": None, "wavelengths": wavelengths, "samples": 100}
    result = render(SLAB, waves(), far([(0, 0, -1)]), **options)
    ((curve,),) = (axes.lines for axes in plot_render(result).axes)
    np.testing.assert_allclose(
        curve.get_xydata(), np.column_stack([wavelengths, abs(result["field"].squeeze()) ** 2]), rtol=1e-5
    )
