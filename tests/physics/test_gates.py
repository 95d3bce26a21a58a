"""Late gates, which walks reach only if they are guided there, and gates by quadrature."""

import shutil
from itertools import pairwise

import numpy as np
import pytest
import zarr
from scipy.integrate import quad

import mi_speckle
from helpers import assert_agrees, beam, box, far, load, medium, moving, near, render, repeated, ring, waves
from mi_speckle import SpeckleWarning, tuning
from mi_speckle.run import single_scattering
from tissues import PENCIL, fibres, layer, tissue


def late_reflectance(start, stop, radius, sigma_a):
    """Of an index-matched half-space of isotropic particles with sigma_s = 1, for paths far longer than that.

    Light that enters along the normal acts as if it began H(1) / sqrt(3) from where the fluence extrapolates to 0.
    """

    def by_length(length):
        spread, depth = 4 * length / 3, 2.90781 / np.sqrt(3)
        return depth / length / np.sqrt(np.pi * spread) * np.exp(-sigma_a * length) * -np.expm1(-(radius**2) / spread)

    return quad(by_length, start, stop)[0]


@pytest.mark.slow
def test_gates_with_a_millionth_of_the_light_have_their_closed_form():
    edges, shape = [300, 500, 700, 1100], box((200, 200, 100), tissue(), centre=(0, 0, 100))
    result = render(shape, PENCIL, fibres([(0, 0, 0)], 30.0), gates=edges, samples=1_500_000).isel(source=0, view=0)
    expected = [late_reflectance(*gate, 30, 0.01) for gate in pairwise(edges)]
    assert expected[-1] < 5e-6 * result["variance"]
    assert_agrees(result["gated_variance"], result["gated_variance_stderr"], expected, reference_error=0.004)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled")
@pytest.mark.parametrize(
    "sensor, index, edges",
    [(fibres([(25, 0, 0)]), 1.4, [600, 800, 1100]), (near([(8, 0, -0.5)]), 1.0, [300, 500, 700])],
)
def test_the_errors_of_late_gates_match_the_scatter_over_seeds(sensor, index, edges):
    runs = repeated(load(layer(tissue(), index=index), beam(0.2), sensor, gates=edges), range(30), samples=10_000)
    values, errors = (np.array([r[name][0, 0] for r in runs]) for name in ("gated_variance", "gated_variance_stderr"))
    assert (values.mean(axis=0)[-1] < 0.005 * runs[0]["variance"]).all()
    assert np.mean(values.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0))) == pytest.approx(1, abs=0.3)
    assert np.mean(np.abs(values - values.mean(axis=0)) > 3 * errors) < 0.06


@pytest.mark.slow
def test_guiding_to_gates_changes_no_result_with_legs(monkeypatch):
    scene, results = (layer(tissue(1.0, 0.05), index=1.0), beam(0.2), near([(2, 0, -1.5)])), []
    for gain in (0, np.inf):
        monkeypatch.setattr(tuning, "LEAST_GUIDED_GAIN", gain)
        results.append(render(*scene, gates=[0, 8, 20, 40], samples=900_000))
    guided, plain = results
    assert (guided.attrs["guided"], plain.attrs["guided"]) == (1, 0)
    errors = np.hypot(guided["gated_variance_stderr"], plain["gated_variance_stderr"])
    assert_agrees(guided["gated_variance"], errors, plain["gated_variance"].values)


def test_a_gate_that_few_walks_reach_is_marked():
    scene = load(layer(tissue()), PENCIL, fibres([(3, 0, 0)], 2.0), gates=[0, 1, 15, 15.001, 9e4, 1e5], samples=5000)
    with pytest.warns(SpeckleWarning, match="2 of 5 gated values are undersampled, first in the gate from 15 to"):
        result = mi_speckle.render(scene)
    assert result["gated_undersampled"][0, 0].values.tolist() == [True, False, True, False, True]
    assert not result["undersampled"].any()
    older = result.drop_vars("gated_undersampled").assign_attrs(seed=1)
    assert mi_speckle.merge([older, result])["gated_undersampled"].equals(result["gated_undersampled"])


def test_quadrature_obeys_gates_times_and_wavelengths():
    """Straight back from the depth z, the optical length is 2 z and q is 2 k."""
    shape = box((1, 1, 0.5), medium(0.8, phase=moving(diffusion=1e-9)), centre=(0, 0, 0.5))
    edges, wavelengths = np.array([0, 0.5, 1.2, 3]), np.array([0.0005, 0.0005001])
    options = {"gates": edges, "times": [0, 1], "wavelength": None, "wavelengths": wavelengths}
    result = mi_speckle.single_scattering(load(shape, waves(), far(ring([180])), **options)).isel(source=0, view=0)
    expected = -np.diff(np.exp(-0.8 * np.minimum(edges, 2))) / 2 / np.pi
    decay, rate = np.exp(-1e-9 * (4 * np.pi / 0.0005) ** 2), 1.6 + 4j * np.pi * np.diff(1 / wavelengths)[0]
    np.testing.assert_allclose(result["gated_variance"], expected, rtol=0.005)
    np.testing.assert_allclose(result["gated_temporal_covariance"].isel(time=1), expected * decay, rtol=0.005)
    assert result["spectral_covariance"][1].item() == pytest.approx(0.8 / np.pi * -np.expm1(-rate) / rate, rel=0.005)


@pytest.mark.slow
def test_quadrature_admits_that_it_cannot_resolve_a_narrow_gate(monkeypatch):
    monkeypatch.setattr(single_scattering, "_MOST_NODES", 2**12)
    scene = load(box((1, 1, 0.5), medium(0.8)), waves(), far(ring([180])), gates=np.linspace(0, 2e-4, 11))
    with pytest.warns(SpeckleWarning, match="good to only"):
        assert mi_speckle.single_scattering(scene)["gated_undersampled"].all()


def test_gates_beside_the_light_are_not_blamed_on_the_walks():
    with pytest.warns(SpeckleWarning, match="none of it within the gates from -20 to -5"):
        render(layer(tissue()), PENCIL, fibres([(3, 0, 0)], 2.0), gates=[-20, -10, -5], samples=5000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*gated values")
def test_a_resumed_sweep_marks_the_gates_of_its_older_entries(tmp_path):
    def scene():
        return load(layer(tissue()), PENCIL, fibres([(3, 0, 0)], 2.0), gates=[0, 9e4, 1e5])

    store = tmp_path / "sweep.zarr"
    mi_speckle.sweep(store, scene, repeats=2, samples=3000)
    shutil.rmtree(store / "gated_undersampled")
    zarr.open(store / "done", mode="r+")[1] = False
    marks = mi_speckle.sweep(store, scene, repeats=2, samples=3000)["gated_undersampled"]
    assert marks.values.reshape(2, 2).tolist() == [[False, True]] * 2
