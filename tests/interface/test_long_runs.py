"""Checkpoints, interruptions, merging, clusters and sweeps."""

import os
import pickle
import signal
import subprocess
import sys

import mitsuba as mi
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import mi_speckle
from helpers import (
    beam,
    box,
    camera,
    channel,
    far,
    load,
    medium,
    moving,
    ring,
    transform,
    waves,
)
from mi_speckle import tuning
from mi_speckle.cli import main
from mi_speckle.rendering import prepare
from mi_speckle.run import checkpoint, job, runner

pytestmark = pytest.mark.usefixtures("threads")

# Saves after every batch, and dies at the third save: before it begins, or with half of it written.
DOOMED = """
import os, signal, sys, numpy as np
from mi_speckle.run import checkpoint
from mi_speckle import cli
checkpoint.monotonic, savez, saves = iter(100.0 ** n for n in range(99)).__next__, np.savez, []
def save(file, **arrays):
    saves.append(1)
    if len(saves) == 3:
        if sys.argv[1] == "in a write":
            savez(file, **arrays); file.truncate(file.tell() // 2); file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    savez(file, **arrays)
np.savez = save
cli.main(sys.argv[2:])
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def small(sigma_t=2.0, **settings):
    return load(box((1, 1, 1), medium(sigma_t)), waves(), far(ring([0, 0.01, 90])), **{"samples": 4000} | settings)


def assert_same(first, second):
    assert first.attrs["samples"] == second.attrs["samples"]
    for name in second:
        np.testing.assert_allclose(first[name], second[name], atol=1e-5 * float(abs(second[name]).max()))


def on_batch(monkeypatch, number, action):
    add, calls = job.Job.add, []

    def counted(*args):
        calls.append(args[2])
        if len(calls) == number:
            action()
        add(*args)

    monkeypatch.setattr(job.Job, "add", counted)
    return calls


@pytest.mark.slow
@pytest.mark.parametrize(
    ("when", "scene"), [("between writes", ["memory"]), ("in a write", ["slab", "-D", "pixels=64"])]
)
def test_a_killed_run_resumes_to_the_unbroken_result(when, scene, monkeypatch):
    command = ["render", *scene, "--samples", "500000", "--seed", "4"]
    killed = subprocess.run([sys.executable, "-c", DOOMED, when, *command, "--checkpoint", "run.ckpt"])
    assert killed.returncode == -signal.SIGKILL
    assert main([*command, "-o", "whole.npz"]) == 0
    calls = on_batch(monkeypatch, 0, None)
    assert main([*command, "--checkpoint", "run.ckpt", "-o", "resumed.npz"]) == 0
    assert calls[0].start == 2 * len(calls[0])
    assert_same(mi_speckle.load("resumed.npz"), mi_speckle.load("whole.npz"))


def test_foreign_checkpoints_are_refused_and_kept(tmp_path):
    path = tmp_path / "run.ckpt"
    mi_speckle.render(small(), checkpoint=path)
    saved = path.read_bytes()
    moved = load(box((1, 1, 1.001), medium(2.0)), waves(), far(ring([0, 0.01, 90])), samples=4000)
    for what, scene, seed in (
        ("scene", small(2.1), 0),
        ("mesh", moved, 0),
        ("seed", small(), 1),
        ("samples", small(samples=9), 0),
    ):
        with pytest.raises(mi_speckle.SpeckleError, match=f"another.*{what}"):
            mi_speckle.render(scene, seed=seed, checkpoint=path)
    assert path.read_bytes() == saved
    path.write_text("notes")
    with pytest.raises(mi_speckle.SpeckleError, match="not a checkpoint"):
        mi_speckle.render(small(), checkpoint=path)


def test_ctrl_c_saves_what_there_is(monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs begin by ignoring it
    calls = on_batch(monkeypatch, 2, lambda: os.kill(os.getpid(), signal.SIGINT))
    assert main(["render", "memory", "--samples", "1e12", "-o", "part.npz"]) == 130
    part = mi_speckle.load("part.npz")
    assert part.attrs["samples"] == calls[1].stop
    whole = mi_speckle.render(mi.load_file(mi_speckle.scene_path("memory")), samples=calls[1].stop)
    np.testing.assert_allclose(part["covariance"], whole["covariance"], rtol=1e-4)


def test_merge_pools_by_walks_and_refuses_a_seed_twice():
    parts = [mi_speckle.render(small(), samples=samples, seed=seed) for seed, samples in enumerate((10_000, 30_000))]
    for name, part in zip(("a.npz", "b.nc"), parts, strict=True):
        mi_speckle.save(part, name)
    assert main(["merge", "a.npz", "b.nc", "-o", "both.mat"]) == 0
    both, alone = mi_speckle.load("both.mat"), mi_speckle.render(small(), samples=40_000, seed=9)
    assert both.attrs["samples"] == 40_000
    np.testing.assert_allclose(both["covariance"], (parts[0]["covariance"] + 3 * parts[1]["covariance"]) / 4)
    np.testing.assert_allclose(both["variance_stderr"], alone["variance_stderr"], rtol=0.3)
    for message, other in (("Seed 1 occurs twice", parts[1]), ("another scene", mi_speckle.render(small(3.0), seed=5))):
        with pytest.raises(mi_speckle.SpeckleError, match=message):
            mi_speckle.merge([both, other])


def test_merged_fields_are_further_realizations():
    parts = [mi_speckle.render(small(integrator="speckle_field", realizations=n), seed=n) for n in (1, 2)]
    np.testing.assert_array_equal(mi_speckle.merge(parts)["field"][1:], parts[1]["field"])


@pytest.mark.slow
def test_a_cluster_gives_the_local_result_even_if_a_worker_dies(tmp_path, monkeypatch):
    mask = {
        "type": "disk",
        "bsdf": {"type": "diffuse", "reflectance": 0.0},
        "to_world": transform().translate([1, 0, -2]),
    }
    scene = load([channel(medium(2.0, g=0.3)), mask], waves(), far(ring([0, 0.01, 90])), samples=60_000)
    monkeypatch.setattr(tuning, "LARGEST_BATCH", 4096)
    expected = mi_speckle.render(scene)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(local_directory=str(tmp_path), **options) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]
        monkeypatch.setattr(
            checkpoint.Checkpoint, "save", lambda *_, **__: victims and os.kill(victims.pop(), signal.SIGKILL)
        )
        assert_same(mi_speckle.render(scene, client=client, checkpoint="unused.ckpt"), expected)
        assert not victims
        command = ["render", "slab", "-D", "pixels=64", "--samples", "9000"]
        assert main([*command, "--scheduler", cluster.scheduler_address, "-o", "there.npz"]) == 0
    assert main([*command, "-o", "here.npz"]) == 0
    assert_same(mi_speckle.load("there.npz"), mi_speckle.load("here.npz"))


def test_a_sweep_streams_to_a_store_and_resumes(monkeypatch):
    def make(sigma_t):
        return small(sigma_t, integrator="speckle_field")

    def fail():
        raise OSError("power cut")

    calls = on_batch(monkeypatch, 3, fail)
    with pytest.raises(OSError, match="power cut"):
        mi_speckle.sweep("s.zarr", make, {"sigma_t": [1.0, 2.0]}, repeats=2, seed=10)
    assert xr.open_zarr("s.zarr", consolidated=False)["done"].values.tolist() == [[True, True], [False, False]]
    store = mi_speckle.sweep("s.zarr", make, {"sigma_t": [1.0, 2.0]}, repeats=2, seed=10)
    assert len(calls) == 5
    np.testing.assert_array_equal(
        store["field"].sel(sigma_t=2.0, repeat=1), mi_speckle.render(make(2.0), seed=13)["field"]
    )
    with pytest.raises(mi_speckle.SpeckleError, match="other scenes"):
        mi_speckle.sweep("s.zarr", make, {"sigma_t": [1.0, 3.0]}, repeats=2, seed=10)


def test_the_command_sweeps_a_scenes_parameters():
    assert main(["sweep", "slab", "-o", "s.zarr", "-D", "pixels=16", "-S", "fov=0.01,0.02", "--samples", "500"]) == 0
    store = xr.open_zarr("s.zarr", consolidated=False)
    assert store["field"].dims == ("fov", "repeat", "realization", "source", "y", "x")
    np.testing.assert_allclose(store["x_position"][1], 2 * store["x_position"][0], rtol=1e-6)


def with_frames(integrator, sigma_t=2.0):
    shape = box((1, 1, 1), medium(sigma_t, phase=moving(diffusion=1e-9)))
    frames = {"times": "0, 1, 3", "wavelength": None, "wavelengths": "0.0005, 0.0005001"}
    return load(shape, beam(0.2), camera(0.002, 0.2, 2, 1), integrator=integrator, samples=100, **frames)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["speckle_cov", "speckle_field"])
def test_frames_beams_and_cameras_survive_files_checkpoints_workers_merges_and_sweeps(integrator, monkeypatch):
    monkeypatch.setattr(tuning, "LARGEST_BATCH", 50)
    scene = with_frames(integrator)
    whole = mi_speckle.render(scene)
    for name in ("a.npz", "a.nc", "a.mat", "a.png", "a.exr"):
        mi_speckle.save(whole, name)
    assert all(mi_speckle.load(name).identical(whole) for name in ("a.npz", "a.nc", "a.mat"))

    with monkeypatch.context() as patch, pytest.raises(mi_speckle.Interrupted):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        on_batch(patch, 1, lambda: os.kill(os.getpid(), signal.SIGINT))
        mi_speckle.render(scene, checkpoint="a.ckpt")
    assert_same(mi_speckle.render(scene, checkpoint="a.ckpt"), whole)
    copy = pickle.loads(pickle.dumps(prepare(scene)[0]))
    assert_same(runner.run(copy, 0, False), whole)

    other = mi_speckle.render(scene, seed=1)
    merged, name = mi_speckle.merge([whole, other]), "field" if "field" in whole else "temporal_covariance"
    expected = np.concatenate([whole[name], other[name]]) if name == "field" else (whole[name] + other[name]) / 2
    np.testing.assert_allclose(merged[name], expected)
    store = mi_speckle.sweep("a.zarr", lambda sigma_t: with_frames(integrator, sigma_t), {"sigma_t": [2.0, 1.0]})
    np.testing.assert_array_equal(store[name][0, 0], whole[name])
    assert store["time_position"][1, 0].values.tolist() == [0, 1, 3]


def test_motion_frames_beams_and_apertures_all_enter_the_fingerprint():
    def fingerprint(diffusion=1e-9, source=None, aperture=0.002, **frames):
        shape = box((1, 1, 1), medium(phase=moving(diffusion=diffusion)))
        return prepare(load(shape, source or beam(0.2), camera(aperture, 0.2, 2), **frames))[0].fingerprint

    changes = [{}, {"diffusion": 2e-9}, {"aperture": 0.003}, {"times": "0, 1"}, {"times": "0, 2"}]
    changes += [{"source": source} for source in (waves(), beam(0.3), beam(0.2, (0, 0, 1)))]
    changes += [{"wavelength": None, "wavelengths": "0.0005, 0.000501"}]
    assert len({fingerprint(**change) for change in changes}) == len(changes)
