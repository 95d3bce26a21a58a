"""Files, names and flags of earlier releases keep working."""

import argparse
import inspect
import json
import shutil
from functools import reduce

import numpy as np
import pytest
import xarray as xr

import mi_speckle
from helpers import DATA, slow
from mi_speckle.cli import parser
from released_scenes import PART_WAY, SECOND_RELEASE, cube, layers

FILES = DATA / "released"
SECOND = FILES / "b7c6fca"


def assert_same(new, old):
    for name in old:
        np.testing.assert_allclose(new[name], old[name], atol=2e-3 * float(abs(old[name]).max()))


@pytest.fixture
def first_walks(monkeypatch):
    """The number of the first walk in each batch that is rendered."""
    add, starts = mi_speckle.run.job.Job.add, []
    monkeypatch.setattr(mi_speckle.run.job.Job, "add", lambda *args: starts.append(args[2].start) or add(*args))
    return starts


@pytest.mark.parametrize(
    ("stem", "name", "axes"),
    [
        ("format_1", "covariance", ("source", "view", "source2", "view2")),
        ("b7c6fca/gated_fibres", "contrast", ("source", "view", "exposure")),
    ],
)
def test_results_open_in_every_format(stem, name, axes):
    results = [mi_speckle.load(FILES / f"{stem}.{suffix}") for suffix in ("npz", "nc", "mat")]
    for result in results:
        xr.testing.assert_identical(result, results[0])
    assert results[0][name].dims == axes


def test_a_finished_checkpoint_gives_its_result(tmp_path):
    checkpoint = shutil.copy(FILES / "format_1.ckpt", tmp_path)
    assert_same(mi_speckle.render(cube(), checkpoint=checkpoint), mi_speckle.load(FILES / "format_1.npz"))


@pytest.mark.parametrize("name", ["layers", "picture", slow("drop")])
def test_a_checkpoint_resumes_from_part_way_with_the_sums_that_it_holds(name, tmp_path, first_walks):
    resumed = mi_speckle.render(PART_WAY[name](), checkpoint=shutil.copy(FILES / f"{name}.ckpt", tmp_path))
    whole = mi_speckle.load(FILES / f"{name}.npz")
    assert 0 < first_walks[0] < resumed.attrs["samples"] == 4000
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled:mi_speckle.SpeckleWarning")
@pytest.mark.parametrize("name", SECOND_RELEASE)
def test_a_checkpoint_of_the_second_release_resumes_with_the_sums_that_it_holds(name, tmp_path, first_walks):
    resumed = mi_speckle.render(SECOND_RELEASE[name](), checkpoint=shutil.copy(SECOND / f"{name}.ckpt", tmp_path))
    whole = mi_speckle.load(SECOND / f"{name}.npz")
    assert 1000 < first_walks[0] < resumed.attrs["samples"] == 4000
    for key in (key for key in whole if f"{key}_stderr" in whole):
        errors = np.hypot(whole[f"{key}_stderr"], resumed[f"{key}_stderr"])
        assert (abs(resumed[key] - whole[key]) <= 4 * errors).all(), key
    # The checkpoint holds a quarter of the walks, or more.
    assert resumed["variance"].sum() / whole["variance"].sum() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled:mi_speckle.SpeckleWarning")
@pytest.mark.parametrize("name", SECOND_RELEASE)
@pytest.mark.filterwarnings("ignore:.*could alias a flow")  # these flows are too slow for that
def test_a_result_of_the_second_release_merges_with_a_new_run(name):
    old, new = mi_speckle.load(SECOND / f"{name}.npz"), mi_speckle.render(SECOND_RELEASE[name](), seed=1)
    for parts in ((old, new), (new, old)):
        merged = mi_speckle.merge(parts)
        assert set(merged) >= set(old)
        if "field" in old:
            np.testing.assert_array_equal(merged["field"], np.concatenate([part["field"] for part in parts]))
            continue
        for key in (key for key in old if f"{key}_stderr" in old):
            np.testing.assert_allclose(merged[key], (old[key] + new[key]) / 2)


def test_an_old_sweep_resumes(tmp_path):
    pytest.importorskip("zarr", minversion="3")  # which wrote the store, and needs Python 3.11
    shutil.unpack_archive(FILES / "sweep.zip", tmp_path / "sweep.zarr")
    before = xr.open_zarr(tmp_path / "sweep.zarr", consolidated=False).load()
    after = mi_speckle.sweep(tmp_path / "sweep.zarr", layers, repeats=2, samples=500)
    assert (before["done"].values.tolist(), after["done"].values.tolist()) == ([True, False], [True, True])
    xr.testing.assert_equal(after["variance"][0], before["variance"][0])
    assert (after["variance"][1] > 0).all()


@pytest.mark.parametrize("folder", [FILES, SECOND], ids=["first", "second"])
def test_every_released_function_keeps_its_arguments(folder):
    for name, arguments in json.loads((folder / "interface.json").read_text()).items():
        found = reduce(getattr, name.split("."), mi_speckle)
        if arguments:
            parameters = inspect.signature(found).parameters
            by_place = [key for key, part in parameters.items() if part.kind != part.KEYWORD_ONLY]
            assert set(arguments) <= set(parameters), name
            assert [key for key in parameters if key in arguments] == arguments, name
            assert by_place[: len(arguments)] == arguments[: len(by_place)], name


def test_every_released_command_keeps_its_flags():
    (commands,) = (action.choices for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, flags in json.loads((SECOND / "flags.json").read_text()).items():
        assert set(flags) <= set(commands[name]._option_string_actions)
