"""The estimators against each other, and their errors against their scatter."""

import mitsuba as mi
import numpy as np
import pytest
import xarray as xr

import mi_speckle
from helpers import SIGMAS, box, channel, far, lamp, load, matrix, medium, near, render, repeated, ring, slab, waves
from mi_speckle import tuning
from mi_speckle.paths import walk


def small_scene():
    return box((3, 3, 3), medium(0.4, 0.95, 0.3)), waves(ring([0, 3])), far(ring([10, 13, 180, 183]))


@pytest.mark.parametrize("reverse_paths", [True, False])
def test_fields_have_the_rendered_covariance(reverse_paths):
    assert_fields_have_covariance(*small_scene(), reverse_paths=reverse_paths)


def assert_fields_have_covariance(*scene, count=8000, **settings):
    settings["wavelength"] = 1.0
    expected = render(*scene, samples=200_000, **settings)
    result = render(*scene, integrator="speckle_field", samples=150, realizations=count, seed=1, **settings)
    fields = result["field"].values.reshape(count, -1)
    products = fields[:, :, None] * fields[:, None].conj()
    stderr = np.hypot(products.std(axis=0) / np.sqrt(count), matrix(expected, "covariance_stderr"))
    assert (np.abs(products.mean(axis=0) - matrix(expected)) < SIGMAS * stderr).all()
    power = np.abs(fields) ** 2 / expected["variance"].values.ravel()
    assert abs(power.mean() - 1) < SIGMAS * power.mean(axis=1).std() / np.sqrt(count) < 0.05
    # Circular and independent: no mean, no pseudo-covariance, no memory of the previous realization.
    scaled = fields / np.sqrt(expected["variance"].values.ravel())
    for product in (scaled, scaled**2 / np.sqrt(2), scaled[1:] * scaled[:-1].conj()):
        assert np.abs(product.mean(axis=0)).max() < SIGMAS / np.sqrt(count)


def test_speckle_has_contrast_one():
    views = far(ring(np.linspace(-0.5, 0.5, 2000)))
    result = render(slab(medium(2.0), 50), waves(), views, integrator="speckle_field", samples=3000, realizations=5)
    power = np.abs(result["field"].values) ** 2
    assert abs(power.std() / power.mean() - 1) < SIGMAS / np.sqrt(power.size)


def test_the_tissue_pattern_shifts_with_the_tilt_and_fades_sooner_without_anisotropy():
    def correlations(g):
        scene = mi.load_file(mi_speckle.scene_path("slab"), g=g, tilts="0, 0.008", fov=0.08, pixels=80)
        first, second = np.abs(mi_speckle.render(scene, samples=20_000)["field"].values[0]) ** 2
        return [np.corrcoef(first[:, : 80 - n].ravel(), second[:, n:].ravel())[0, 1] for n in range(16)]

    tissue, isotropic = correlations(0.9), correlations(0)
    assert np.argmax(tissue) == np.argmax(isotropic) == 8
    assert tissue[8] > isotropic[8] + 0.2


@pytest.mark.slow
@pytest.mark.parametrize("views", [far(ring([20, 21, 100])), near([(1, 0, 0), (1, 0.2, 0), (0, 0, 4)])])
def test_standard_errors_match_the_scatter_over_seeds(views):
    scene = load(box((2, 2, 2), medium(0.8, 0.95, 0.5)), waves(ring([0, 60])), views, wavelength=1.0, samples=2000)
    runs = xr.concat(repeated(scene, range(60)), "seed")
    for name in ("covariance", "variance"):
        ratio = runs[name].var("seed", ddof=1) / (runs[f"{name}_stderr"] ** 2).mean("seed")
        assert 0.8 < np.sqrt(ratio.mean()) < 1.2


def test_diagonal_and_paired_are_parts_of_the_full_covariance():
    shape, sources, views = channel(medium(1.0, 0.9)), [waves(), lamp((0, 0, 3), 4.0)], far(ring([170, 180]))
    full, diagonal, paired, both = (
        render(shape, sources, views, wavelength=1.0, samples=2000, entries=entries, paired=is_paired)
        for is_paired in (False, True)
        for entries in ("all", "diagonal")
    )
    for name in ("variance", "variance_stderr"):
        np.testing.assert_allclose(diagonal[name], full[name], rtol=1e-4)
        np.testing.assert_allclose(both[name], np.diag(full[name]), rtol=1e-4)
    np.testing.assert_allclose(matrix(paired), matrix(full)[::3, ::3], rtol=1e-4)


@pytest.mark.parametrize(("integrator", "name"), [("speckle_cov", "covariance"), ("speckle_field", "field")])
def test_single_and_multiple_scattering_add_up(integrator, name):
    whole, single, double, rest = (
        render(*small_scene(), integrator=integrator, wavelength=1.0, samples=2000, **depths)[name].values
        for depths in ({}, {"max_depth": 1}, {"min_depth": 2, "max_depth": 2}, {"min_depth": 3})
    )
    assert min(np.abs(part).max() for part in (single, double, rest)) > 0.05 * np.abs(whole).max()
    np.testing.assert_allclose(single + double + rest, whole, atol=1e-5 * np.abs(whole).max())


@pytest.mark.parametrize(("integrator", "name"), [("speckle_cov", "covariance"), ("speckle_field", "field")])
@pytest.mark.usefixtures("threads")
def test_the_seed_fixes_the_result_whatever_the_chunks(integrator, name, monkeypatch):
    scene = load(*small_scene(), integrator=integrator, wavelength=1.0, samples=500)
    first = mi_speckle.render(scene, seed=7)
    xr.testing.assert_identical(first, mi_speckle.render(scene, seed=7))
    assert not np.allclose(first[name], mi_speckle.render(scene, seed=8)[name], rtol=1e-3)
    monkeypatch.setattr(tuning, "LEGS_IN_MEMORY", 600)
    monkeypatch.setattr(tuning, "VERTICES_IN_MEMORY", 400)
    scale = float(abs(first[name]).max())
    np.testing.assert_allclose(mi_speckle.render(scene, seed=7)[name], first[name], atol=1e-5 * scale)


def test_closed_form_legs_equal_ray_cast_legs():
    shape, sources, views = small_scene()
    auto, direct = (
        render(shape, [sources, lamp((1, 0, 0))], views, samples=3000, method=m) for m in ("auto", "direct")
    )
    np.testing.assert_allclose(auto["variance"], direct["variance"], rtol=1e-4)


def test_walks_that_are_cut_are_reported(monkeypatch):
    monkeypatch.setattr(walk, "LONGEST_WALK", 5)
    with pytest.warns(mi_speckle.SpeckleWarning, match="cut short"):
        assert render(slab(medium(10.0)), samples=200).attrs["cut_walks"] > 20


@pytest.mark.parametrize("interior", [medium(0.0), medium(2.0, albedo=0.0)])
def test_a_medium_that_scatters_nothing_gives_zero(interior):
    result = render(box((1, 1, 1), interior), wavelength=1.0)
    assert not result["covariance"].any()
    assert not result["covariance_stderr"].any()
    np.testing.assert_allclose(result["mean"], -4j * np.expm1(-interior["sigma_t"]), atol=1e-5)
