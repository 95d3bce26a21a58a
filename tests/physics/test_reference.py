"""The wave solvers, and the validation that rests on them."""

from dataclasses import replace

import numpy as np
import pytest
import treams

from helpers import band_directions, ring
from mi_speckle.cli import main, validation
from mi_speckle.estimators.next_event import NextEventEstimator
from mi_speckle.reference import cylinder_coefficients, point_amplitude, scatter_2d, scatter_3d

K = 2 * np.pi
CLOUD = np.array([[0, 0.3, 0], [1.1, -0.5, 0.4], [-0.7, 0.1, 0.9], [0.3, 0.8, -1.2]])
FLAT = CLOUD * (1, 0, 1)


def test_optical_theorem_in_2d():
    coefficients = [cylinder_coefficients(1.0, radius, 1.5, 4) for radius in (0.1, 0.2, 0.3, 0.25)]
    field = scatter_2d(1.0, FLAT, coefficients, ring([30]), ring(30 + np.arange(360)))[0]
    assert 2 * np.pi * np.mean(np.abs(field) ** 2) == pytest.approx(2 * (field[0] / np.sqrt(1j)).imag, rel=1e-10)


def test_optical_theorem_in_3d():
    directions, weights = band_directions([-1, 1], 30, 60)
    amplitudes = [point_amplitude(1.0, shift) for shift in (0.3, 1.0, np.pi / 2, 2.5)]
    field = scatter_3d(1.0, CLOUD, amplitudes, ring([30]), np.vstack([ring([30]), directions]))[0]
    assert weights[0] @ np.abs(field[1:]) ** 2 == pytest.approx(2 * field[0].imag, rel=1e-10)


@pytest.mark.filterwarnings("ignore")  # treams warns of its own annotations
def test_cylinders_against_treams():
    def in_treams(points):
        return points[:, [2, 0, 1]]

    cylinder = treams.TMatrixC.cylinder(0, 6, K, 0.25, [treams.Material(2.25), treams.Material()])
    cluster = treams.TMatrixC.cluster([cylinder] * 4, in_treams(FLAT)).interaction.solve()
    wave = treams.plane_wave(
        K * in_treams(ring([30]))[0], [0, 0, 1], k0=K, material=treams.Material(), poltype="helicity"
    )
    points = 3 * ring([10, 100, 250])
    expected = np.array([(cluster @ wave.expand(cluster.basis)).efield(point)[2] for point in in_treams(points)])
    field = scatter_2d(1.0, FLAT, cylinder_coefficients(1.0, 0.25, 1.5, 6), ring([30]), points, point_views=True)
    np.testing.assert_allclose(field[0], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("solve", "cloud", "response"), [(scatter_2d, FLAT, [-0.5 + 0.5j, -0.1 + 0.3j]), (scatter_3d, CLOUD, 0.1j)]
)
def test_distant_points_are_plane_waves_and_far_views(solve, cloud, response):
    source, view, distance = ring([30]), ring([75]), 1e6
    spreading = distance ** (1 if solve is scatter_2d else 2)
    near = solve(1.0, cloud, response, -distance * source, distance * view, point_sources=True, point_views=True)
    np.testing.assert_allclose(near * spreading, solve(1.0, cloud, response, source, view), rtol=1e-3)


@pytest.fixture(scope="module")
def first_solution():
    return validation.solve_case(validation.CASES[0])


@pytest.mark.slow
@pytest.mark.parametrize("fault", [None, "a factor", "no reversed paths"])
def test_validate_passes_only_with_the_right_physics(fault, first_solution, monkeypatch, tmp_path, capsys):
    chunk = NextEventEstimator._chunk

    def faulty(*args):
        terms = chunk(*args)
        return (
            replace(terms, weight_root=terms.weight_root * 1.05)
            if fault == "a factor"
            else replace(terms, twin=terms.phase)
        )

    if fault:
        monkeypatch.setattr(NextEventEstimator, "_chunk", faulty)
    monkeypatch.setattr(validation, "CASES", validation.CASES[:1])
    monkeypatch.setattr(validation, "solve_case", lambda case: first_solution)
    assert main(["validate", "-o", str(tmp_path / "v.png")]) == bool(fault)
    assert ("FAIL" in capsys.readouterr().out) == bool(fault)
    assert (tmp_path / "v.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*thin screen")
def test_an_uneven_mixture_against_the_solver():
    case = replace(validation.CASES[1], runs=3000)
    assert validation.compare(case, validation.solve_case(case), validation.render_case(case)).passes
