"""Cameras as their users know them, what they record, and the flow index."""

import numpy as np
import pytest
import tifffile
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import mi_speckle
from helpers import beam, box, camera, load, medium, ring, transform, waves
from mi_speckle import SpeckleError, SpeckleWarning, analysis
from mi_speckle.rendering import prepare


def still_speckle():
    field = np.random.default_rng(0).normal(size=(2, 1, 1, 200, 200, 2)) @ (1, 1j)
    coordinates = {"time": np.arange(7) / 10, "y": np.arange(200.0), "x": np.arange(200.0)}
    return xr.Dataset({"field": (("realization", "time", "source", "y", "x"), field.repeat(7, 1))}, coordinates)


def test_the_noises_and_the_pixels_size_add_to_the_contrast_as_they_should(tmp_path):
    frames = analysis.record(
        still_speckle(), 0.2, period=0.3, electrons=20, binning=2, read_noise=6, gain=0.25, offset=200
    )
    assert frames.sizes == {"frame": 4, "y": 100, "x": 100}
    assert frames.mean() == pytest.approx(200 + 80, rel=0.005)
    assert frames.var() / 16 == pytest.approx(20**2 / 4 + 20 + 36, rel=0.04)
    mi_speckle.save_stack(frames, tmp_path / "frames.tif")
    with tifffile.TiffFile(tmp_path / "frames.tif") as file:
        assert file.imagej_metadata["frames"] == 4
        np.testing.assert_array_equal(file.asarray(), frames)


@pytest.mark.parametrize(
    ("rows", "selection", "interval", "size"),
    [
        (200, {}, 0.3, (0.01, 0.01)),
        (200, {"frame": slice(None, None, 2), "x": slice(None, None, -4)}, 0.6, (0.04, 0.01)),
        (2, {"frame": [1]}, 0.3, (0.01, 0.01)),
    ],
)
def test_a_stack_keeps_its_pixel_size_and_frame_interval(rows, selection, interval, size, tmp_path):
    movie = still_speckle().isel(y=slice(rows)).assign_attrs(length_unit="mm")
    movie = movie.assign_coords(x=0.005 * movie["x"], y=0.005 * movie["y"])
    frames = analysis.record(movie, 0.2, period=0.3, electrons=20, binning=2)
    mi_speckle.save_stack(frames.isel(selection), tmp_path / "frames.tif")
    with tifffile.TiffFile(tmp_path / "frames.tif") as file:
        assert (file.imagej_metadata["finterval"], file.imagej_metadata["unit"]) == (interval, "mm")
        assert 1 / np.array(file.pages[0].resolution) == pytest.approx(size)


def test_a_stack_states_no_interval_that_it_does_not_have(tmp_path):
    frames = analysis.record(still_speckle(), 0.1, electrons=20)
    mi_speckle.save_stack(frames.values, tmp_path / "plain.tif")
    with pytest.warns(SpeckleWarning, match="steps in time are from 0.1 to 0.3"):
        mi_speckle.save_stack(frames[[0, 1, 4]], tmp_path / "uneven.tif")
    for name, unit in (("plain.tif", None), ("uneven.tif", "scene units")):
        with tifffile.TiffFile(tmp_path / name) as file:
            assert "finterval" not in file.imagej_metadata and file.imagej_metadata.get("unit") == unit


def test_saturation_is_warned_of():
    with pytest.warns(SpeckleWarning, match="saturated"):
        assert analysis.record(still_speckle(), 0.1, electrons=100, bit_depth=8).max() == 255


@settings(max_examples=8)
@given(st.floats(30, 3000), st.floats(0.1, 0.7))
def test_the_flow_index_is_the_rate_of_g1(rate, still):
    def contrast(exposure, still):
        def square(u):
            return 2 * (1 - u) * ((1 - still) * np.exp(-rate * exposure * u) + still) ** 2

        return np.sqrt(0.5 * quad(square, 0, 1, limit=200)[0])

    assert analysis.flow_index(contrast(0.005, 0), 0.005, beta=0.5)[0] == pytest.approx(rate, rel=0.01)
    exposures = np.geomspace(1e-4, 0.1, 7)
    found = analysis.flow_index([[contrast(exposure, still) for exposure in exposures]], exposures, beta=0.5)
    assert (found[0][0], found[1][0]) == (pytest.approx(rate, rel=0.12), pytest.approx(still, abs=0.02))


def test_a_camera_by_its_data_sheet():
    lens = {
        "magnification": 0.5,
        "f_number": 8.0,
        "pixel_pitch": 0.005,
        "film": {"type": "sensor_array", "width": 8, "height": 4},
    }
    sheet = {"type": "camera", "to_world": transform().rotate([0, 1, 0], 180)} | lens
    found, expected = (
        prepare(load(box((1, 1, 1), medium()), waves(), sensor))[0]
        for sensor in (sheet, camera(1 / 48, 0.04, 8, 4, degrees=180))
    )
    np.testing.assert_allclose(found.views.vectors, expected.views.vectors, atol=1e-7)
    assert found.views.attributes["numerical_aperture"] == pytest.approx(1 / 48)


FIELD = {"integrator": "speckle_field", "method": "local"}
REFUSALS = {
    "needs the sensor camera": {"method": "local", "sensor": None},
    "needs dimension 3": {"exposures": 1.0, "dimension": 2},
    "one wavelength, without the mean": FIELD | {"include_mean": True},
    "how sources correlate": FIELD | {"sources": waves(ring([0, 1]))},
    "up to 512 different lags": FIELD | {"frames": 600, "time_step": 1.0},
    "pixel_pitch sets the field of view": {"sensor": camera(0.1, 2.0, 2) | {"pixel_pitch": 0.1, "magnification": 1.0}},
    "magnification has no effect": {"sensor": camera(0.1, 2.0, 2) | {"magnification": 1.0}},
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals(cause):
    scene = {"shapes": box((1, 1, 1), medium()), "sources": beam(0.1), "sensor": camera(0.1, 1.0, 2)}
    with pytest.raises(SpeckleError, match=cause):
        prepare(load(**scene | REFUSALS[cause]))


def test_a_slow_image_points_to_the_quick_method():
    with pytest.warns(SpeckleWarning, match="method=local"):
        prepare(load(box((1, 1, 1), medium()), waves(), camera(0.01, 1.0, 128), entries="diagonal"))
