"""Against moments of exact solutions of the wave equation."""

import json

import numpy as np
import pytest
from helpers import DATA, box, matrix, medium, relative_distance, render, text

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
