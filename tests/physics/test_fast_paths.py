"""Every shortcut against the plain sum."""

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

import mi_speckle
from helpers import (
    assert_agrees,
    assert_covariance,
    box,
    far,
    image,
    load,
    matrix,
    medium,
    moving,
    relative_distance,
    render,
    ring,
    slab,
    slow,
    sphere,
    transform,
    waves,
)
from mi_speckle import tuning
from mi_speckle.calibration import calibrate as calibration
from mi_speckle.calibration import leg_pilots
from mi_speckle.film.nufft import edge_vertices
from mi_speckle.film.nufft.tiling import Tiling
from mi_speckle.film.products import hermitian_triangle
from mi_speckle.mean import fourier
from mi_speckle.paths.walk import ranges_within
from mi_speckle.run import runner
from test_particles import table


def facing(degrees):
    return {"to_world": transform().rotate([0, 1, 0], degrees)}


TISSUE = medium(5.0, g=0.8)
IMAGES = {
    "forward": (slab(TISSUE, 50), image(0.1, 48)),
    "oblique": (slab(TISSUE, 50), image(0.2, 49, 31, **facing(40))),
    "backscatter": (slab(medium(10.0, 0.9), 50), image(0.2, 48, **facing(180))),
    "wide": (box((0.004, 0.004, 0.002), medium(300.0, g=0.3)), image(40.0, 128)),
    "refracted": (slab(medium(1.0, g=0.8), 50, index=1.4), image(0.1, 48, **facing(25))),
    "along an edge": (box((0.5, 0.5, 0.5), medium(2.0)), image(0.5, 64, **facing(90))),
    "complex amplitude": (slab(medium(3.0, phase=table(absolute_phase=False)), 20), image(0.3, 40, **facing(150))),
    "one row": (slab(TISSUE, 50), image(0.1, 300, 1)),
}


@pytest.mark.parametrize("name", [name if name == "forward" else slow(name) for name in IMAGES])
def test_fourier_images_equal_the_direct_sum(name):
    shape, sensor = IMAGES[name]
    settings = {"integrator": "speckle_field", "samples": 300, "realizations": 2, "seed": 5}
    fast, direct = (render(shape, waves(ring([0, 0.01])), sensor, method=m, **settings) for m in ("auto", "direct"))
    assert (fast.attrs["method"], direct.attrs["method"]) == ("fourier", "direct")
    error = relative_distance(fast["field"].values, direct["field"].values)
    assert error < 0.01
    assert error < 2 * fast.attrs["fourier_error"] + 5e-4


@pytest.mark.filterwarnings("ignore:The Fourier sum is off")
@pytest.mark.parametrize("seed", [0, 5])
def test_a_rare_vertex_beside_a_side_wall_is_summed_directly(seed, monkeypatch):
    def run(**settings):
        scene = slab(medium(10.0, g=0.9), 4), waves(), image(0.1, 16)
        # The time limit forbids a second try with finer tiles.
        return render(*scene, integrator="speckle_field", samples=20_000, seed=seed, time_limit=1e6, **settings)

    fast, direct = run(), run(method="direct")["field"].values
    assert relative_distance(fast["field"], direct) < 0.01 and fast.attrs["fourier_error"] < 0.01
    monkeypatch.setattr(edge_vertices, "_MOST_EDGE_VERTICES", 0)
    assert relative_distance(run()["field"], direct) > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("index", [1.0, 1.4])
def test_any_vertex_can_be_a_stray_in_any_tile_frame_and_realization(index, monkeypatch):
    def some_rows(self, terms, legs, tile):
        return np.arange(tile % 3, terms.rows.size, 3)

    shape = box((20, 20, 0.5), medium(1.0, phase=moving(diffusion=1e-7)), centre=(3, 2, 1), index=index)
    scene = shape, waves(ring([0, 1])), image(0.05, 21, 18, **facing(20))
    settings = {"wavelength": None, "wavelengths": "0.0005, 0.000501", "times": "0, 0.01", "tolerance": 1e-3}
    settings |= {"integrator": "speckle_field", "samples": 3, "realizations": 2}
    tilings = [lambda transport: Tiling(transport, tiles=2, order=3)]  # one try only
    monkeypatch.setattr(calibration, "choose_tiling", lambda transport, _: tilings.pop()(transport))
    monkeypatch.setattr(edge_vertices.EdgeVertices, "_find", some_rows)
    monkeypatch.setattr(edge_vertices, "_LANES_IN_MEMORY", 150)
    fast = render(*scene, **settings)
    monkeypatch.undo()
    assert relative_distance(fast["field"], render(*scene, method="direct", **settings)["field"].values) < 1e-3


def test_a_tighter_tolerance_is_kept():
    shape, sensor = IMAGES["oblique"]
    fast, direct = (
        render(shape, waves(), sensor, integrator="speckle_field", samples=300, **settings)["field"].values
        for settings in ({"tolerance": 1e-3}, {"method": "direct"})
    )
    assert relative_distance(fast, direct) < 1e-3


def test_a_view_too_wide_for_its_pixels_falls_back_to_the_direct_sum():
    with pytest.warns(mi_speckle.SpeckleWarning, match="pixels wide"):
        result = render(slab(TISSUE, 50), waves(), image(60.0, 16), integrator="speckle_field", samples=2000)
    assert result.attrs["method"] == "direct"


def test_pruning_is_unbiased_even_when_it_is_harsh(monkeypatch):
    tilts = ring(np.arange(8) * 0.002)
    scene = slab(medium(4.0, g=0.5)), waves(tilts), far(tilts)
    monkeypatch.setattr(tuning, "WEAK_TERM", 3.0)
    harsh = render(*scene, paired=True, samples=300_000)
    monkeypatch.setattr(leg_pilots, "choose_probes", lambda *_: None)
    whole = render(*scene, paired=True, samples=300_000)
    assert (harsh["variance_stderr"] > 1.2 * whole["variance_stderr"]).all()
    assert_covariance(harsh, matrix(whole))


@pytest.mark.slow
def test_the_mean_of_an_image_by_fft_equals_the_closed_form(monkeypatch):
    def mean():
        shape = (
            sphere(1.0, medium(2.0)),
            {
                "type": "disk",
                "bsdf": {"type": "diffuse", "reflectance": 0.0},
                "to_world": transform().translate([1, 0, -2]),
            },
        )
        return render(list(shape), waves(), image(0.1, 150), entries="diagonal", samples=2)["mean"].values

    calls = []
    quick = fourier.transform_by_quadrature
    monkeypatch.setattr(fourier, "transform_by_quadrature", lambda *args: calls.append(quick(*args)) or calls[-1])
    monkeypatch.setattr(fourier, "_SLOW_SUM", 0)
    by_fft = mean()
    assert any(call is not None for call in calls)
    monkeypatch.setattr(fourier, "_SLOW_SUM", np.inf)
    assert relative_distance(by_fft, mean()) < 1e-5


def test_a_render_stops_at_its_target_error():
    scene = mi.load_file(mi_speckle.scene_path("memory"))
    result = mi_speckle.render(scene, target_error=0.007)
    assert 0.005 < float((result["variance_stderr"] / result["variance"]).max()) <= 0.007
    assert_agrees(result["variance"][0], result["variance_stderr"][0], 0.40495 * 50**2, reference_error=0.005)
    with pytest.warns(mi_speckle.SpeckleWarning, match="above target_error"):
        assert mi_speckle.render(scene, target_error=0.001, samples=5000).attrs["samples"] == 5000


@pytest.mark.parametrize("integrator", ["speckle_cov", "speckle_field"])
def test_a_time_limit_gives_the_result_of_the_walks_done(integrator, monkeypatch):
    seconds = iter([3, 2, 1])
    monkeypatch.setattr(runner, "seconds_left", lambda: next(seconds, 0))
    stopped = render(slab(TISSUE), integrator=integrator, time_limit=1000.0)
    monkeypatch.undo()
    whole = render(slab(TISSUE), integrator=integrator, samples=stopped.attrs["samples"])
    name = "field" if "field" in whole else "covariance"
    np.testing.assert_allclose(stopped[name], whole[name], rtol=1e-4)


def test_fields_choose_their_walks_and_warn_of_too_few():
    scene = load(slab(medium(10.0, g=0.9)), integrator="speckle_field")
    assert 1500 < mi_speckle.render(scene)["effective_terms"].item() < 4000
    with pytest.warns(mi_speckle.SpeckleWarning, match="too few for Gaussian"):
        mi_speckle.render(scene, samples=50)


def test_later_batches_compile_nothing(monkeypatch):
    def kernels(samples):
        with dr.scoped_set_flag(dr.JitFlag.KernelHistory):
            render(slab(TISSUE, 50), waves(), image(0.1, 32), integrator="speckle_field", samples=samples)
            return {entry["hash"] for entry in dr.kernel_history([dr.KernelType.JIT])}

    monkeypatch.setattr(tuning, "LARGEST_BATCH", 4096)
    assert kernels(10 * 4096) <= kernels(2 * 4096)


def test_a_tiling_that_proves_too_coarse_is_replaced(monkeypatch):
    shape, sensor = IMAGES["oblique"]
    scene = load(shape, waves(), sensor, integrator="speckle_field", samples=300)
    live = scene.integrator().live
    monkeypatch.setattr(live, "_value", replace(live.value, pilot_margin=100.0))
    with pytest.warns(mi_speckle.SpeckleWarning, match="Fourier sum is off"):
        mi_speckle.render(scene, samples=300, time_limit=1e6)
    assert mi_speckle.render(scene).attrs["fourier_error"] <= 0.01


@pytest.mark.parametrize("integrator, sensor", [("speckle_cov", image(1.0, 6)), ("speckle_field", image(0.1, 32))])
@pytest.mark.usefixtures("threads")
def test_threads_change_no_digit(integrator, sensor, monkeypatch):
    def run(cores):
        monkeypatch.setattr(dr, "thread_count", lambda: cores)
        with threadpool_limits(1):
            return render(slab(TISSUE, 50), waves(ring([0, 0.01])), sensor, integrator=integrator, samples=20_000)

    monkeypatch.setattr(tuning, "LARGEST_BATCH", 4096)
    assert run(1).identical(run(4))


@given(st.integers(1, 300), st.lists(st.integers(0, 40), max_size=4))
def test_three_real_products_give_the_hermitian_one(size, rows):
    rng = np.random.default_rng(size)
    scales = 10 ** rng.uniform(-6, 6, size)
    stacks = [(rng.normal(size=(count, 2 * size)).view(complex) * scales).astype(np.complex64) for count in rows]
    none = np.zeros((0, size), complex)
    whole = np.concatenate([none, *stacks])
    expected = whole.conj().T @ whole
    deviations = np.sqrt(expected.diagonal().real)
    error = np.abs(hermitian_triangle([[none, *stacks[:2]], [none, *stacks[2:]]]) - np.tril(expected))
    assert (error <= 1e-5 * np.outer(deviations, deviations)).all()


@given(st.lists(st.integers(1, 50), min_size=1, max_size=200), st.integers(1, 1000))
def test_parts_cover_everything_within_the_budget(costs, budget):
    parts = [costs[part] for part in ranges_within(np.array(costs), budget)]
    assert [cost for part in parts for cost in part] == costs
    assert all(len(part) == 1 or 0 < sum(part) <= budget for part in parts)


def test_parts_are_even():
    sizes = [part.stop - part.start for part in ranges_within(np.ones(2010), 1000)]
    assert len(sizes) == 3 and np.ptp(sizes) <= 2


@pytest.mark.parametrize("times", [{}, {"times": "0, 0.001"}])
def test_pruned_parts_are_joined_without_a_change(times, monkeypatch):
    shape = slab(medium(10.0, phase=moving({"type": "hg", "g": 0.9}, diffusion=1e-6)), 50)
    scene = load(shape, waves(), image(0.1, 32), integrator="speckle_field", samples=3000, **times)
    whole = mi_speckle.render(scene)
    monkeypatch.setattr(tuning, "VERTICES_IN_MEMORY", 9000)
    monkeypatch.setattr(tuning, "LEGS_IN_MEMORY", 50_000)
    cut_up = mi_speckle.render(scene)
    assert relative_distance(cut_up["field"], whole["field"].values) < 1e-3
    np.testing.assert_allclose(cut_up["effective_terms"], whole["effective_terms"], rtol=1e-5)
