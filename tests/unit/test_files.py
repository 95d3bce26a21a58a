"""Results on disk."""

import mitsuba as mi
import numpy as np
import pytest
import scipy.io
import xarray as xr

import mi_speckle
from helpers import box, far, image, medium, render, ring
from mi_speckle.backend import worker_threads


@pytest.fixture(scope="module", params=["covariance", "paired", "field", "variance"])
def result(request):
    sensor, settings = {
        "covariance": (image(1.0, 3, 2), {}),
        "paired": (far(ring([0, 1])), {"paired": True}),
        "field": (image(1.0, 3, 2), {"integrator": "speckle_field", "realizations": 2}),
        "variance": ({"type": "farfield", "count": 1}, {"entries": "diagonal"}),
    }[request.param]
    sources = {"type": "planewave", "tilts": "0 1"}
    settings |= {"length_unit": "um"} if request.param == "field" else {}
    result = render(box((1, 1, 1), medium()), sources, sensor, wavelength=0.1, samples=2000, **settings)
    assert result.attrs.get("length_unit") == settings.get("length_unit")
    return result.assign_attrs(scene=r"café $\oops{$.xml")


@pytest.mark.parametrize("suffix", [".npz", ".nc", ".mat", ".NPZ"])
def test_data_formats_come_back_whole(result, suffix, tmp_path):
    path = tmp_path / f"é result{suffix}"
    mi_speckle.save(result, path)
    loaded = mi_speckle.load(path)
    xr.testing.assert_identical(loaded, result)
    assert {name: v.dtype for name, v in loaded.items()} == {name: v.dtype for name, v in result.items()}
    assert list(tmp_path.iterdir()) == [path]


def test_other_programs_find_plain_arrays(result, tmp_path):
    for name, read in (("r.npz", np.load), ("r.mat", scipy.io.loadmat)):
        mi_speckle.save(result, tmp_path / name)
        arrays = read(str(tmp_path / name))
        np.testing.assert_array_equal(arrays["mean"].ravel(), result["mean"].values.ravel())
        assert arrays["wavelength"] == 0.1
        assert arrays["format_version"] == 1


def test_exr_holds_the_complex_values(result, tmp_path):
    mi_speckle.save(result, tmp_path / "r.exr")
    with worker_threads():
        bitmap = mi.Bitmap(str(tmp_path / "r.exr"))
    channels = dict(zip([field.name for field in bitmap.struct_()], np.array(bitmap).reshape(-1, 2).T, strict=True))
    expected = next(result[name] for name in ("field", "covariance", "variance") if name in result)
    np.testing.assert_allclose(channels["real"] + 1j * channels["imag"], expected.values.ravel(), rtol=1e-6)


def test_pictures_draw_any_title_as_text(result, tmp_path):
    mi_speckle.save(result, tmp_path / "r.png")
    assert np.array(mi.Bitmap(str(tmp_path / "r.png"))).std() > 10


def test_a_failed_write_keeps_the_old_file(result, tmp_path, monkeypatch):
    def fail(path, **arrays):
        path.write_bytes(b"half")
        raise OSError("disk full")

    (tmp_path / "r.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        mi_speckle.save(result, tmp_path / "r.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("suffix", [".npz", ".nc", ".mat", ".png"])
def test_foreign_files_are_refused(suffix, tmp_path):
    (tmp_path / f"r{suffix}").write_bytes(b"not a result" * 20)
    with pytest.raises(mi_speckle.SpeckleError, match=f"r{suffix}"):
        mi_speckle.load(tmp_path / f"r{suffix}")


def test_a_later_format_is_refused(result, tmp_path):
    mi_speckle.save(result.assign_attrs(format_version=99), tmp_path / "r.npz")
    with pytest.raises(mi_speckle.SpeckleError, match="Upgrade"):
        mi_speckle.load(tmp_path / "r.npz")


@pytest.mark.parametrize("suffix", [".npz", ".nc", ".mat"])
def test_a_result_that_would_not_fit_in_memory_is_refused(suffix, tmp_path, monkeypatch):
    large = xr.Dataset({"field": ("view", np.zeros(10**5, np.complex64))}, attrs={"format_version": 1})
    mi_speckle.save(large, path := tmp_path / f"large{suffix}")
    monkeypatch.setattr(mi_speckle.memory, "memory_at_hand", lambda: large.nbytes - 1)
    with pytest.raises(mi_speckle.SpeckleError, match=f"^The result .*large{suffix} needs about"):
        mi_speckle.load(path)
