"""Fields of many sources as matrices, and the sums that make them quick. Lengths are in millimetres."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mi_speckle
from helpers import (
    assert_agrees,
    beam,
    box,
    camera,
    image,
    load,
    medium,
    moving,
    relative_distance,
    render,
    slab,
    slow,
    transform,
    waves,
)
from mi_speckle import analysis, tuning
from mi_speckle.calibration.leg_pilots import tune_legs
from mi_speckle.estimators.next_event import NextEventEstimator
from mi_speckle.film.products import transposed_product
from mi_speckle.film.separable import SeparableField
from mi_speckle.film.term_count import TermCounter
from mi_speckle.film.tiles import node_weights
from mi_speckle.rendering import prepare

pytestmark = pytest.mark.filterwarnings("ignore:.*undersampled", "ignore:A speckle grain")
FIELD = {"integrator": "speckle_field"}


def lattice(side, step=0.001):
    """Each plane wave is far beyond the memory of the next."""
    line = (np.arange(side) - (side - 1) / 2) * step
    return waves(np.stack([*np.meshgrid(line, line), np.ones((side, side))], axis=-1).reshape(-1, 3))


@pytest.fixture(scope="module")
def matrix():
    sensor = image(1.0, 16, to_world=transform().rotate([0, 1, 0], 20))
    return analysis.transmission_matrix(render(slab(medium(6.0, g=0.3), 100), lattice(8, 0.002), sensor, **FIELD))


@pytest.mark.slow
def test_by_default_the_eigenvalues_spread_as_marchenko_and_pastur_found(matrix):
    squares, ratio = analysis.singular_values(matrix) ** 2, 64 / 256
    assert squares.var() / ratio == pytest.approx(1, abs=0.2)
    assert squares.max() < 1.15 * (1 + ratio**0.5) ** 2 and squares.min() > 0.8 * (1 - ratio**0.5) ** 2


@pytest.mark.slow
def test_phase_conjugation_enhances_a_focus_by_the_number_of_inputs(matrix):
    gains = [analysis.enhancement(matrix, analysis.phase_conjugate(matrix, row), row) for row in range(256)]
    assert_agrees(np.mean(gains), np.std(gains) / 255**0.5, np.pi / 4 * 63 + 1)


@pytest.mark.slow
def test_too_few_walks_for_a_matrix_are_warned_of_with_the_excess():
    sensor = image(1.0, 32, to_world=transform().rotate([0, 1, 0], 20))
    with pytest.warns(mi_speckle.SpeckleWarning, match=r"too few walks for a matrix of 64 x 1,024") as caught:
        result = render(slab(medium(6.0, g=0.3), 100), lattice(8, 0.002), sensor, samples=3000, **FIELD)
    (said,) = (float(str(w.message).split("about ")[1].split()[0]) for w in caught if "matrix" in str(w.message))
    spread = np.var(analysis.singular_values(analysis.transmission_matrix(result)) ** 2) * 16
    assert said > 1.5 and spread == pytest.approx(said, rel=0.35)


@given(st.integers(0, 1000), st.integers(2, 30))
def test_no_inputs_of_that_power_beat_the_conjugate(seed, inputs):
    rng = np.random.default_rng(seed)
    values, other = (rng.normal(size=(*shape, 2)) @ (1, 1j) for shape in ((3, inputs), (inputs,)))
    best, by_phase = (analysis.phase_conjugate(values, 1, phase_only=only) for only in (False, True))
    assert analysis.enhancement(values, best, 1) == pytest.approx(inputs)
    assert analysis.enhancement(values, by_phase, 1) >= analysis.enhancement(values, other / np.abs(other), 1)


@pytest.mark.filterwarnings("ignore:The field has")
@pytest.mark.parametrize(("sides", "index"), [slow(2, 1.0), slow(5, 1.4)])
def test_a_matrix_summed_by_walk_is_the_plain_sum(sides, index, monkeypatch):
    shape = slab(medium(4.0, g=0.6, phase=moving(diffusion=1e-9)), 20, index=index)
    options = FIELD | {"samples": 200, "realizations": 2, "times": "0 1"}
    scene = load(shape, lattice(sides), image(1.0, 5, to_world=transform().rotate([0, 1, 0], 180)), **options)
    plain = mi_speckle.render(scene)["field"].values
    monkeypatch.setattr(tuning, "PAIRS_OF_A_LARGE_MATRIX", 1)
    by_walk = mi_speckle.render(scene)["field"].values
    assert 0 < relative_distance(by_walk, plain) < 1e-4


@pytest.mark.filterwarnings("ignore:The field has")
@pytest.mark.parametrize(("distance", "half_width", "index"), [(100, 0.05, 1.0), slow(10, 0.01, 1.4)])
def test_a_near_field_grid_by_fourier_transform_is_the_direct_sum(distance, half_width, index):
    film, to_world = {"type": "sensor_array", "width": 64}, transform().translate([0, 0, distance]).scale(half_width)
    scene = (
        slab(medium(3.0, g=0.7), 4 if index == 1 else 400, index=index),
        waves(),
        {"type": "nearfield", "to_world": to_world, "film": film},
    )
    fast, direct = (render(*scene, samples=200, method=method, **FIELD) for method in ("auto", "direct"))
    assert fast.attrs["method"] == "fourier"
    assert relative_distance(fast["field"], direct["field"].values) < min(0.01, 2 * fast.attrs["fourier_error"] + 5e-4)


def with_misfits(set_up):
    def changed(film, problem, estimator, samples, tiling):
        tiling._misfits = lambda shares: np.arange(0, len(shares), 9)
        set_up(film, problem, estimator, samples, tiling)

    return changed


OBJECTIVE = {"type": "wavefront", "amplitude": np.ones((8, 8)), "numerical_aperture": 0.25}
DEEP = medium(10.0, g=0.8, phase=moving({"type": "hg", "g": 0.8}, diffusion=1e-9))
DEFOCUSED = {
    "index-matched": (box((1, 1, 0.03), DEEP), waves(), {}),
    "behind glass": (box((1, 1, 0.03), DEEP, index=1.4), [waves(), beam(0.01)], {}),
    "beside side walls": (box((0.02, 1, 0.03), DEEP), waves(), {}),
    "a movie in two colours": (
        box((1, 1, 0.03), DEEP),
        waves(),
        {"times": "0 1", "wavelength": None, "wavelengths": "0.0005 0.000502"},
    ),
    "a tight focus": (box((1, 1, 0.03), DEEP), OBJECTIVE, {}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The field has")
@pytest.mark.parametrize("name", DEFOCUSED)
def test_a_defocused_camera_summed_separably_is_the_direct_sum(name, monkeypatch):
    shape, sources, options = DEFOCUSED[name]
    if name == "index-matched":  # which has no rows that do not fit
        monkeypatch.setattr(SeparableField, "__init__", with_misfits(SeparableField.__init__))
    options = options | FIELD | {"samples": 150, "realizations": 2, "compute_mean": False}
    sensor = camera(0.4, 0.008, 32, centre=(0, 0, 0.03))
    fast, direct = (render(shape, sources, sensor, method=method, **options) for method in ("auto", "direct"))
    assert fast.attrs["method"] == "separable"
    assert relative_distance(fast["field"], direct["field"].values) < 0.01


@pytest.mark.slow
def test_screening_vertices_by_their_blur_keeps_the_power():
    sensor, walks = camera(0.4, 0.008, 32, centre=(0, 0, 0.03)), 400_000
    problem = prepare(load(box((1, 1, 0.03), medium(60.0, g=0.5)), OBJECTIVE, sensor, **FIELD))[0].before_optics
    tuned = tune_legs(problem)
    # Every probe is satisfied, so that the caps alone decide.
    screening = replace(tuned.roulette, inverses=(), caps=(4.0, 0.3))
    powers, rows = np.zeros((2, walks)), np.zeros(2)
    for n, roulette in enumerate((screening, None)):
        estimator = NextEventEstimator(problem, replace(tuned, roulette=roulette))
        for terms in estimator.pilot_terms(range(walks), views=1):
            powers[n] += np.bincount(terms.rows.walk, TermCounter(estimator).powers_of(terms).totals, walks)
            rows[n] += terms.rows.size
    excess = (powers[0] - powers[1]) / powers[1].mean()
    assert rows[0] < 0.7 * rows[1]
    assert abs(excess.mean()) < 4 * excess.std() / np.sqrt(walks) < 0.025


@given(st.integers(1, 12), st.integers(0, 1000))
def test_weights_of_nodes_give_polynomials_with_the_same_digits_every_time(count, seed):
    rng = np.random.default_rng(seed)
    polynomial, points = np.polynomial.Chebyshev(rng.normal(size=count)), rng.uniform(-1, 1, 9)
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    weights = node_weights(nodes, points)
    np.testing.assert_allclose(weights @ polynomial(nodes), polynomial(points), atol=1e-12)
    np.testing.assert_array_equal(weights, node_weights(nodes, points))


def test_three_real_products_make_the_complex_one():
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(300, 2 * side)).astype(np.float32).view(np.complex64) for side in (260, 270))
    expected = a.astype(complex).T @ b
    assert relative_distance(transposed_product(a, b), expected) < 1e-6
    np.testing.assert_array_equal(a.astype(complex).T @ b, expected)
