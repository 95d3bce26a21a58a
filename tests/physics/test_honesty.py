"""No wrong number comes in silence."""

import time
import warnings
from contextlib import contextmanager
from itertools import chain

import mitsuba as mi
import numpy as np
import pytest

import mi_speckle
from helpers import (
    beam,
    box,
    camera,
    describe_scene,
    far,
    grid,
    image,
    intensity,
    lamp,
    load,
    medium,
    moving,
    near,
    relative_distance,
    render,
    repeated,
    ring,
    slab,
    slow,
    sphere,
    transform,
    uneven,
    waves,
)
from mi_speckle import SpeckleError, SpeckleWarning, analysis, backend, deadline, tuning
from mi_speckle import memory as limits
from mi_speckle.calibration import walk_counts
from mi_speckle.mean import fourier
from mi_speckle.rendering import prepare
from mi_speckle.run import runner
from mi_speckle.run.coverage import Coverage, intensities_of
from photon_counting import ANGLES, POINTS, SLABS, stored_intensity


def warned(message):
    return pytest.warns(SpeckleWarning, match=message)


@contextmanager
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpeckleWarning)
        yield


def tissue(g=0.0):
    """A transport length of 1, and an absorption length of 100."""
    sigma_t = 1 / (1 - g) + 0.01
    return box((80, 80, 30), medium(sigma_t, 1 - 0.01 / sigma_t, g), centre=(0, 0, 30))


@pytest.fixture
def unguided(monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_GUIDED_DEPTH", np.inf)


@pytest.mark.slow
def test_a_far_detector_is_marked_and_does_not_stop_on_its_error(unguided):
    scene = tissue(), beam(0.2), near([(0, 0, -20), (30, 0, -0.1)])
    with warned("1 of 2 pairs are undersampled, first source 0 with view 1"):
        result = intensity(*scene, samples=60_000, target_error=0.3)
    assert result["undersampled"].values.tolist() == [[False, True]]
    assert result.attrs["samples"] == 60_000


@pytest.mark.slow
def test_a_far_detector_in_a_field_is_marked_too(unguided):
    with warned("undersampled"):
        result = render(
            tissue(), beam(0.2), near([(0, 0, -20), (30, 0, -0.1)]), integrator="speckle_field", samples=20_000
        )
    assert result["undersampled"].values.tolist() == [[False, True]]


def test_the_walks_that_an_image_needs_do_not_follow_its_darkest_speckle():
    scene = load(tissue(), beam(0.2), image(1.0, 32), integrator="speckle_field")
    coverage, pairs = Coverage(prepare(scene)[0]), np.arange(32 * 32)
    even, speckled = np.ones(len(pairs)), np.random.default_rng(0).exponential(size=len(pairs))
    # The darkest pool of about 16 pixels has over a tenth of the mean, and the darkest pixel a thousandth.
    assert 1 < coverage.walks_needed(speckled, pairs) / coverage.walks_needed(even, pairs) < 10


def test_a_field_with_few_terms_is_not_sent_to_a_default_with_too_few(monkeypatch):
    options = {"integrator": "speckle_field", "samples": 20}
    with warned("Raise samples to 1,000 or more"):  # the default
        render(slab(medium(2.0)), waves(), far(ring([20])), **options)
    monkeypatch.setattr(walk_counts, "_MOST_WALKS", 40)
    with warned(r"Raise samples to (8\d|\d{3}) or more"):
        render(slab(medium(2.0)), waves(), far(ring([20])), **options)


def test_one_dark_frame_does_not_make_a_pair_look_undersampled():
    field = np.full((2, 256, 3), 2j)
    field[:, 0] = 0
    np.testing.assert_allclose(intensities_of(field), np.full((2, 3), 4), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", SLABS)
def test_an_estimate_without_a_warning_lies_within_four_errors_of_the_truth(name):
    """Far views on both sides, and points above the lit face, from too few walks to plenty."""
    shape, source, power, scores = slab(medium(*SLABS[name])), beam(0.02), np.pi * 0.02**2 / 2, []
    for sensor, (truth, noise) in zip((far(ring(ANGLES)), near(POINTS)), stored_intensity(name), strict=True):
        scene = load(shape, source, sensor, wavelength=1e-5, entries="diagonal", reverse_paths=False)
        with unwarned():
            runs = [repeated(scene, range(n, 12, 4), samples) for n, samples in enumerate([100, 1000, 10_000, 50_000])]
        for result in chain(*runs):
            variance, error = (result[part].values[0] / power for part in ("variance", "variance_stderr"))
            is_judged = ~result["undersampled"].values[0] & (noise < 0.1 * truth)
            scores += list(((variance - truth) / np.hypot(error, noise))[is_judged])
    assert len(scores) >= 6, "it marks too much"
    assert np.abs(scores).max() < 4


def test_a_matrix_with_too_few_walks_is_warned_of():
    scene = slab(medium(5.0)), waves(ring(np.arange(16) * 0.1)), far(ring(np.arange(400) * 0.1))
    with warned("too few walks for a matrix of 16 x 400") as caught:
        result = render(*scene, integrator="speckle_field", samples=300)
    stated = float(next(str(w.message) for w in caught if "matrix" in str(w.message)).split("about ")[1].split()[0])
    eigenvalues = np.linalg.svd(result["field"].values[0], compute_uv=False) ** 2
    assert eigenvalues.var() / eigenvalues.mean() ** 2 / (16 / 400) == pytest.approx(stated, rel=0.6)


def test_an_exposure_of_too_few_frames_is_warned_of():
    shape = slab(medium(2.0, phase=moving(diffusion=1e-9)), 5)
    movie = render(shape, waves(), image(0.1, 32), integrator="speckle_field", frames=21, time_step=0.25, samples=900)
    assert analysis.contrast(analysis.expose(movie, 5.0)) < 0.9
    with warned("set by the number of frames"):
        analysis.expose(movie.isel(time=slice(None, None, 20)), 5.0)


def test_the_faint_echo_of_a_back_face_is_in_the_mean():
    wavenumbers = 2 * np.pi / 1.3e-3 + np.arange(4) * 2 * np.pi / (4 * 2 * 1.4)
    shape = box((2, 2, 0.5), medium(5.05, 0.0), centre=(0, 0, 0.5), index=1.4)
    result = render(shape, beam(0.5), far(ring([180])), wavelength=None, wavelengths=2 * np.pi / wavenumbers)
    front, back = np.abs(np.fft.fft(result["mean"].values.ravel() / wavenumbers))[:2] ** 2
    assert back / front == pytest.approx(np.exp(-2 * 5.05) * (35 / 36) ** 2, rel=0.03)


APPROXIMATIONS = {
    "removes an echo of -1. dB": ((slab(medium(0.01, 0.0), index=1.5),), {"leg_threshold": 0.3}),
    "creep round the rim": ((sphere(1.0, medium(1.0, 0.0), index=1.5), waves(), far(ring([40]))), {"wavelength": 0.01}),
    "thin screen": (
        (box((1, 1, 1), uneven(grid(np.arange(8.0).reshape(2, 2, 2), (1, 1, 1)), 0.0)), waves(), far(ring([20]))),
        {"wavelength": 0.01},
    ),
    "aberrate source 0": (
        (box((3000, 3000, 1500), medium(3e-4), index=1.4), beam(1.6, direction=ring(30))),
        {"wavelength": 1.0, "dimension": 2},
    ),
    "right only for moves under": (
        (box((1, 1, 1), medium(phase=moving(velocity=(0.05, 0, 0)))), lamp((0, 0, -2))),
        {"times": "0 1"},
    ),
}
JAW = {
    "type": "rectangle",
    "bsdf": {"type": "diffuse", "reflectance": 0.0},
    "to_world": transform().translate([1, 0, -2]),
}
APPROXIMATIONS["takes 5.% off beam 0|takes 4.% off beam 0"] = (([box((1, 1, 1), medium()), JAW], beam(0.01)), {})
APPROXIMATIONS["dark field"] = (
    ([box((1, 1, 1), medium(1.0, 0.0)), JAW], waves(ring([20])), camera(0.01, 0.1, 2, 1)),
    {"dimension": 2},
)


@pytest.mark.filterwarnings("ignore:gaussianbeam. the amplitude")
@pytest.mark.parametrize("message", [m if "aberrate" not in m else slow(m) for m in APPROXIMATIONS])
def test_what_is_approximate_says_so(message):
    scene, options = APPROXIMATIONS[message]
    with warned(message):
        render(*scene, samples=20, **options)


def test_the_time_limit_counts_the_set_up_and_cuts_the_mean_short(monkeypatch):
    clock = iter(range(100, 10**9, 100))
    monkeypatch.setattr(deadline, "monotonic", lambda: time.monotonic() + next(clock))
    with unwarned(), warned("set-up took"):
        result = render(box((1, 1, 1), medium()), waves(ring([0, 1, 2])), time_limit=50.0)
    assert np.isnan(result["mean"].values[:, 0]).tolist() == [False, True, True]
    assert "time_limit" in result.attrs["mean_not_computed"]
    assert result.attrs["samples"] < 5000


def test_the_time_limit_ends_one_sources_long_mean(monkeypatch):
    monkeypatch.setattr(fourier, "_TERMS_AT_ONCE", 1)
    with unwarned():
        result = render(box((1, 1, 1), medium()), waves(), far(ring([0, 1, 2])), time_limit=1e-6)
    assert np.isnan(result["mean"]).all() and "time_limit" in result.attrs["mean_not_computed"]


def test_batches_shrink_to_end_at_the_time_limit(monkeypatch):
    now = [0.0]
    for module in (runner, deadline):
        monkeypatch.setattr(module, "monotonic", lambda: now[0])
    add = runner.Job.add

    def timed(job, estimator, walks, seed):
        now[0] += len(walks) / 1000
        add(job, estimator, walks, seed)

    monkeypatch.setattr(runner.Job, "add", timed)
    runner.run(prepare(load(box((1, 1, 1), medium()), time_limit=30.0))[0], 0, False)
    assert 30 <= now[0] < 31.5


@pytest.mark.slow
def test_a_2d_grid_may_begin_at_the_plane():
    def variance(y):
        values = np.random.default_rng(0).uniform(1, 2, (4, 1, 4))
        volume = grid(values, (1, 0.5, 1), turn=transform().translate([0, y + 0.5, 0]))
        return intensity(box((1, 1, 1), uneven(volume)), waves(), far(ring([20])), dimension=2, samples=500)["variance"]

    straddling = variance(-0.5).item()
    assert straddling > 0.1
    assert [variance(y).item() for y in (0, -1)] == pytest.approx([straddling] * 2, rel=1e-3)


@pytest.mark.parametrize("filter_type", ["nearest", "trilinear"])
@pytest.mark.parametrize("distance", [0, 3000])
def test_a_small_feature_in_a_large_turned_grid_is_read_as_mitsuba_reads_it(filter_type, distance):
    values, turn = np.zeros((64, 64, 64)), transform().translate([distance, 0, distance]).rotate([0.6, 0, 0.8], 25)
    values[20:22, 30:32, 40:42] = 1.5
    scene = load(box((1, 1, 1), uneven(grid(values, (1, 1, 1), filter_type, turn)), turn=turn))
    voxels = prepare(scene)[0].boundary.regions[1].medium.sigma_t
    assert voxels.trilinear == (filter_type == "trilinear")
    middle = np.array(turn.matrix, float) @ np.append(np.array([21, 31, 41]) / 32 - 1, 1)
    np.testing.assert_allclose(voxels.to_index @ middle, [20.5, 30.5, 40.5], atol=0.03)


FOG = {"medium": medium(5.0)}
IGNORED = {
    "sensor.*has a medium that no shape": {"sensor": far([(0, 0, 1)]) | FOG},
    "emitter.*has a medium that no shape": {"source0": lamp((0, 0, -3)) | FOG},
    "shutter_close has no effect": {"sensor": far([(0, 0, 1)]) | {"shutter_close": 0.1}},
    "has ext_ior 1.333 but lies in index 1": {
        "shape0": box((1, 1, 1), medium()) | {"bsdf": {"type": "dielectric", "int_ior": 1.333, "ext_ior": 1.333}}
    },
}


@pytest.mark.parametrize("message", IGNORED)
def test_a_property_without_effect_is_pointed_out(message):
    with warned(message):
        prepare(mi.load_dict(describe_scene(box((1, 1, 1), medium())) | IGNORED[message]))


def test_a_lamp_may_name_the_medium_that_it_lies_in():
    assert prepare(load(box((1, 1, 1), medium(5.0)), lamp((0, 0, 0.3)) | FOG))[0].sources.is_point.all()


def test_a_coloured_blend_weight_is_refused():
    weight = {"type": "rgb", "value": [0.1, 0.5, 0.9]}
    phase = {"type": "blendphase", "weight": weight, "a": {"type": "isotropic"}, "b": {"type": "hg"}}
    with pytest.raises(SpeckleError, match="weight is coloured"):
        prepare(load(box((1, 1, 1), medium(phase=phase))))


def test_a_refusal_while_loading_is_one_plain_message():
    with pytest.raises(SpeckleError) as caught:
        load(box((1, 1, 1), medium()), wavelength=-1.0)
    assert isinstance(caught.value, RuntimeError)
    assert str(caught.value).startswith("speckle_cov")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("wrap", [list, tuple, np.array])
@pytest.mark.parametrize("count", [1, 3, 5])
def test_lists_in_a_dict_keep_double_precision(wrap, count):
    angles = wrap([1e-9 * n + 30 for n in range(count)])
    sensor = mi.load_dict({"type": "farfield", "angles": angles})
    assert sensor.views.angles.tolist() == list(angles)


@pytest.mark.parametrize(
    ("width", "height", "tolerance"), [(128, 128, 2e-5), slow(16384, 1, 1e-2), slow(2048, 64, 1e-3)]
)
def test_every_tolerance_is_kept_by_the_fft(width, height, tolerance):
    scene = box((1, 1, 1), medium()), waves(), image(0.03, width, height)
    fast, direct = (
        render(*scene, integrator="speckle_field", samples=30, tolerance=tolerance, method=m)
        for m in ("auto", "direct")
    )
    assert fast.attrs["method"] == "fourier"
    assert relative_distance(fast["field"], direct["field"].values) < tolerance


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"), ("4:memory:/user/a", "memory/user/a/memory.limit_in_bytes")],
)
def test_the_memory_limit_of_a_control_group_is_found(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "own").write_text(line + "\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    assert limits.memory_at_hand() == 1_000_000


def test_slurms_own_limit_is_found(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert limits.memory_at_hand() == 300 * 2**20


def test_a_gpu_without_optix_gives_way_to_llvm(monkeypatch):
    monkeypatch.setattr(backend.dr, "has_backend", lambda _: True)
    monkeypatch.setattr(backend, "_optix_failure", lambda _: "no OptiX")
    with warned("no OptiX.*LLVM is used"):
        backend.select_variant()
    assert mi.variant() == "llvm_ad_mono"
    assert mi_speckle.render(load(box((1, 1, 1), medium())), samples=100)["variance"].item() > 0
