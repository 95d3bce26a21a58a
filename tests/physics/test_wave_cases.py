"""Against moments of exact solutions of the wave equation."""

import json

import numpy as np
import pytest

import mi_speckle
from helpers import DATA, box, matrix, medium, relative_distance, render, text
from mi_speckle.media.amplitudes import ANGLES
from mi_speckle.media.mie import cylinder

CASES = json.loads((DATA / "wave_cases.json").read_text())
ISOTROPIC = ["square20_od2", "square20_od05", "square100_far", "square100_near", "cube12"]


def render_case(case, phase=None, **settings):
    angles = {"angles": text(case["angles"])}
    sensor = {"type": "nearfield", "radius": case["radius"]} if case["radius"] else {"type": "farfield"}
    shape = box([side / 2 or 1 for side in case["size"]], medium(case["sigma_t"], phase=phase))
    sources = {"type": "planewave", "tilts": text(case["tilts"])}
    dimension = np.count_nonzero(case["size"])
    return render(shape, sources, sensor | angles, wavelength=1.0, dimension=int(dimension), **settings)


def errors(case, result):
    """RMS error of the diagonal, and relative L2 error of the strongly correlated entries."""
    deviation = np.sqrt(case["variance"])
    scaled = matrix(result) / np.outer(deviation, deviation)
    a, b, real, imaginary = np.transpose(case["strong"])
    strong = relative_distance(scaled[a.astype(int), b.astype(int)], real + 1j * imaginary)
    return np.sqrt(np.mean(np.abs(scaled.diagonal() - 1) ** 2)), strong


def mean_error(case, result):
    pair, real, imaginary = np.transpose(case["forward_mean"])
    return relative_distance(result["mean"].values.ravel()[pair.astype(int)], real + 1j * imaginary)


@pytest.mark.parametrize("name", ISOTROPIC)
def test_covariance(name):
    case = CASES[name]
    assert (np.array(errors(case, render_case(case, samples=300_000))) < case["limits"]).all()


def test_reversed_paths_are_needed():
    case = CASES["square20_od2"]
    assert errors(case, render_case(case, samples=50_000, reverse_paths=False))[1] > 2 * case["limits"][1]


@pytest.mark.parametrize("name", ["square20_od2", "cube12"])
def test_mean_near_forward(name):
    assert mean_error(CASES[name], render_case(CASES[name], samples=100)) < 0.05


CYLINDERS = {"type": "mie", "radius": 0.25, "index": 1.5, "wavelength": 1.0}


def test_cylinders():
    case = CASES["cylinders50"]
    result = render_case(case, CYLINDERS, samples=200_000)
    assert (np.array(errors(case, result)) < case["limits"]).all()
    assert mean_error(case, result) < 0.05


def test_a_cylinder_has_the_solvers_amplitude_and_density():
    case = CASES["cylinders50"]
    amplitude = cylinder(2 * np.pi, 0.25, 1.5 + 0j).amplitude
    expected = np.array(case["amplitude_every_30_degrees"]) @ (1, 1j)
    # The solver stops at the third order; the fourth adds 7e-5 cos(4 theta).
    np.testing.assert_allclose(np.interp(np.radians(range(0, 181, 30)), ANGLES, amplitude), expected, atol=1e-4)
    bulk = mi_speckle.bulk_parameters(CYLINDERS, case["number_density"] * np.pi * 0.25**2, dimension=2)
    assert bulk == pytest.approx({"sigma_t": case["sigma_t"], "albedo": 1}, rel=1e-5)
