"""The analysis of diffuse correlation spectroscopy, and the refusals of what it needs."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from helpers import far, load, medium, moving
from mi_speckle import SpeckleError, SpeckleWarning, analysis
from mi_speckle.rendering import prepare
from tissues import CASES, PENCIL, fibres, layer, tissue


def test_correlation_diffusion_is_near_analog_photons():
    case, optics = CASES[0], {"wavelength": 0.000785, "diffusion": 1e-6, "mu_a": 0.01, "mu_s_reduced": 1.0}
    theory = analysis.half_space_g1(case["times"], np.array(case["separations"])[:, None], **optics)
    assert np.abs(theory - [fibre["g1"] for fibre in case["fibres"]]).max() < 0.015


def test_a_metre_of_glass_takes_five_nanoseconds():
    assert analysis.time_of_flight(1450.0, unit=0.001, index=1.45, group_index=1.5) == pytest.approx(5.0035e-9, 1e-4)
    assert analysis.time_of_flight(1500.0, unit=0.001, index=1.5) == pytest.approx(5.0035e-9, 1e-4)
    with pytest.raises(SpeckleError, match="Give that with group_index"):
        analysis.time_of_flight(1.0, unit=1.0, group_index=1.5)


@pytest.mark.parametrize("rate", [0.05, 5.0])
def test_the_correlators_noise_is_that_of_counted_photons(rate):
    """Counts from a Gaussian field with an exponential g1, where shot noise rules and where the speckle's does."""
    rng, lags, steps, decay = np.random.default_rng(0), np.arange(30), 4000, np.exp(-0.2)
    kicks = rng.normal(size=(400, steps + 100, 2)) @ (1, 1j) * np.sqrt((1 - decay**2) / 2)
    counts = rng.poisson(rate * np.abs(lfilter([1], [1, -decay], kicks)[:, 100:]) ** 2)
    counted = [(counts[:, lag:] * counts[:, :-lag]).mean(axis=1) / counts.mean(axis=1) ** 2 for lag in (10, 20)]
    result = xr.Dataset({"temporal_covariance": ("time", decay**lags), "variance": 1.0}, {"time": lags})
    measured = analysis.measured_g2(result, count_rate=rate, duration=steps, beta=1.0)
    np.testing.assert_allclose(measured["noise"].sel(time=[10, 20]), np.std(counted, axis=1), rtol=0.15)
    assert np.std((measured - 1 - decay ** (2 * lags[1:])) / measured["noise"]) == pytest.approx(1, abs=0.4)


TABLE = {"lags": [1e-6, 1e-3], "msd": [1e-12, 1e-10]}
TIP = [(5, 0, 0)]
REFUSALS = {
    "no single field": {"integrator": "speckle_field"},
    "none leads into a fiber": {"method": "legs"},
    "Set dimension to 3": {"dimension": 2},
    "two or more that rise": {"gates": "5 1"},
    "faces away from it": {"sensor": fibres(TIP, direction=(0, 0, 1))},
    "lies inside": {"sensor": fibres([(5, 0, 3)], direction=(0, 0, -1))},
    "inner_radius < radius": {"sensor": fibres(TIP, inner_radius=2.0)},
    "up to 1": {"sensor": fibres(TIP, aperture=1.2)},
    "radius has 2 entries for 3 tips": {"sensor": fibres(TIP * 3, radius=[1, 2])},
    "Extend the table": {"shapes": layer(tissue(**TABLE)), "times": "0 1"},
    "gives no movie": {
        "shapes": layer(tissue(**TABLE)),
        "times": "0 1e-4",
        "sensor": far([(0, 0, 1)]),
        "integrator": "speckle_field",
    },
    "Add them up in one": {"shapes": layer(medium(phase=moving(moving(**TABLE), diffusion=1e-6)))},
    "belong together": {"shapes": layer(tissue(msd=[1, 2]))},
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals(cause):
    with pytest.raises(SpeckleError, match=cause):
        prepare(load(**{"shapes": layer(tissue()), "sources": PENCIL, "sensor": fibres(TIP)} | REFUSALS[cause]))


def test_a_fibre_that_snaps_from_afar_is_warned_of():
    with pytest.warns(SpeckleWarning, match="is moved by 400"):
        prepare(load(layer(tissue()), PENCIL, fibres([(500, 0, 5)])))


@pytest.mark.parametrize("text", ["MSD (mm^2),tau (s)\n1e-12,1e-6\n1e-10,1e-3", "0 0\n1e-6 1e-12\n1e-3 1e-10"])
def test_a_table_of_displacements_from_a_file(text, tmp_path):
    (tmp_path / "msd.csv").write_text(text)
    phases = {"type": "moving", "filename": str(tmp_path / "msd.csv")}, moving(**TABLE)
    first, second = (prepare(load(layer(medium(phase=phase))))[0].fingerprint for phase in phases)
    assert (
        first == second != prepare(load(layer(medium(phase=moving(**TABLE | {"msd": [1e-12, 2e-10]})))))[0].fingerprint
    )
