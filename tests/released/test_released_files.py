"""Files and names of release 0.1.0 keep working."""

import inspect
import json
import shutil
from functools import reduce

import numpy as np
import pytest
import xarray as xr

import mi_speckle
from helpers import DATA, slow
from released_scenes import PART_WAY, cube, layers

FILES = DATA / "released"


def assert_same(new, old):
    for name in old:
        np.testing.assert_allclose(new[name], old[name], atol=2e-3 * float(abs(old[name]).max()))


def test_results_open_in_every_format():
    results = [mi_speckle.load(FILES / f"format_1.{suffix}") for suffix in ("npz", "nc", "mat")]
    for result in results:
        xr.testing.assert_identical(result, results[0])
    assert results[0]["covariance"].dims == ("source", "view", "source2", "view2")


def test_a_finished_checkpoint_gives_its_result(tmp_path):
    checkpoint = shutil.copy(FILES / "format_1.ckpt", tmp_path)
    assert_same(mi_speckle.render(cube(), checkpoint=checkpoint), mi_speckle.load(FILES / "format_1.npz"))


@pytest.mark.parametrize("name", ["layers", "picture", slow("drop")])
def test_a_checkpoint_resumes_from_part_way_with_the_sums_that_it_holds(name, tmp_path, monkeypatch):
    add, starts = mi_speckle.run.job.Job.add, []
    monkeypatch.setattr(mi_speckle.run.job.Job, "add", lambda *args: starts.append(args[2].start) or add(*args))
    resumed = mi_speckle.render(PART_WAY[name](), checkpoint=shutil.copy(FILES / f"{name}.ckpt", tmp_path))
    whole = mi_speckle.load(FILES / f"{name}.npz")
    assert 0 < starts[0] < resumed.attrs["samples"] == 4000
    assert resumed.attrs["estimator"] == "legs"
    if name == "layers":  # its later walks are others, as its faces are in another order
        assert (abs(resumed["variance"] - whole["variance"]) < 4 * whole["variance_stderr"]).all()
    else:
        assert_same(resumed, whole)


def test_an_old_result_merges_with_a_new_run():
    old, new = mi_speckle.load(FILES / "layers.npz"), mi_speckle.render(layers(), seed=1)
    assert old.attrs["fingerprint"] != new.attrs["fingerprint"]
    for parts in ((old, new), (new, old)):
        np.testing.assert_allclose(mi_speckle.merge(parts)["variance"], (old["variance"] + new["variance"]) / 2)


def test_an_old_sweep_resumes(tmp_path):
    shutil.unpack_archive(FILES / "sweep.zip", tmp_path / "sweep.zarr")
    before = xr.open_zarr(tmp_path / "sweep.zarr", consolidated=False).load()
    after = mi_speckle.sweep(tmp_path / "sweep.zarr", layers, repeats=2, samples=500)
    assert (before["done"].values.tolist(), after["done"].values.tolist()) == ([True, False], [True, True])
    xr.testing.assert_equal(after["variance"][0], before["variance"][0])
    assert (after["variance"][1] > 0).all()


def test_every_released_function_keeps_its_arguments():
    for name, arguments in json.loads((FILES / "interface.json").read_text()).items():
        found = reduce(getattr, name.split("."), mi_speckle)
        assert list(inspect.signature(found).parameters)[: len(arguments)] == arguments if arguments else found
