"""Several wavelengths in one render."""

import numpy as np
import pytest

import mi_speckle
from helpers import (
    assert_agrees,
    box,
    far,
    lamp,
    load,
    medium,
    near,
    relative_distance,
    render,
    ring,
    slab,
    strong_error,
    text,
    waves,
)
from mi_speckle import analysis
from mi_speckle.reference import Species, ensemble


def band(*wavelengths):
    return {"wavelength": None, "wavelengths": text(wavelengths)}


@pytest.mark.slow
def test_against_the_wave_solver():
    sources, views, others = ring([0, 4]), ring([30, 34, 90, 94, 150, 154, 180, 184]), [1.006, 0.988]
    species = [Species(0.08 * np.pi / 2, [-1])]
    exact = ensemble(1.0, (16, 0, 16), species, sources, views, runs=12_000, other_wavelengths=others)
    result = render(
        box((8, 1, 8), medium(0.08)), waves(sources), far(views), dimension=2, samples=100_000, **band(1.0, *others)
    )
    for number in range(2):
        truth, ours = exact.spectral_covariance[..., number], result["spectral_covariance"].values[..., number + 1]
        assert strong_error(ours, truth, exact.variance) < 0.06
    assert strong_error(exact.covariance, truth, exact.variance) > 0.3


@pytest.mark.parametrize("index", [1.0, 1.4])
def test_single_backscatter_is_the_transform_of_its_depths(index):
    """Light from depth z has gone 2 n z, and e^(-2 sigma_t z) of it is left. The face is at z = -0.5."""
    wavenumbers = 2 * np.pi / 0.0005 + np.array([0, 5, -20, 60])
    result = render(
        slab(medium(30.0), index=index),
        waves(),
        far([(0, 0, -1)]),
        max_depth=1,
        entries="diagonal",
        samples=100_000,
        **band(*2 * np.pi / wavenumbers),
    )
    change = wavenumbers[0] - wavenumbers
    expected = result["variance"].item() * np.exp(-1j * change) / (1 - 1j * change * index / 30)
    assert_agrees(result["spectral_covariance"], result["spectral_covariance_stderr"], expected, scale=abs(expected[0]))


@pytest.mark.slow
def test_a_thick_slab_follows_diffusion_with_the_index_in_its_path_lengths():
    """A change of inverse_wavelength is an imaginary absorption, as Brownian motion is a real one."""
    thickness, index, changes = 20, 1.4, np.array([0, 0.1, 0.3, 0.6])
    wavelengths = 2 * np.pi / (2 * np.pi / 0.0005 + changes)
    result = render(
        slab(medium(thickness), index=index),
        waves(),
        far(ring([0])),
        entries="diagonal",
        samples=100_000,
        **band(*wavelengths),
    )
    # The extrapolation length of a face with this index is 1.96 free paths.
    x, beyond = np.sqrt(3j * index * (changes + 1e-12) / thickness), 1.96
    flux = (np.sinh(x) + beyond * x * np.cosh(x)) / (
        (1 + (beyond * x) ** 2) * np.sinh(thickness * x) + 2 * beyond * x * np.cosh(thickness * x)
    )
    assert abs(flux[-1] / flux[0]) < 0.3
    np.testing.assert_allclose(
        abs(analysis.spectral_correlation(result).values.ravel()), abs(flux / flux[0]), atol=0.025
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*removes an echo")
def test_each_wavelength_has_the_mean_and_variance_of_its_own_render():
    scene = slab(medium(0.3), index=1.5), waves(), far(ring([0, 180]))
    wavelengths = 0.0005, 0.00050004
    both = render(*scene, samples=3000, **band(*wavelengths))
    for wavelength in wavelengths:
        own = render(*scene, samples=3000, wavelength=wavelength)
        np.testing.assert_allclose(both["mean"].sel(wavelength=wavelength), own["mean"], rtol=1e-6)
        np.testing.assert_allclose(both["spectral_variance"].sel(wavelength=wavelength), own["variance"], rtol=1e-3)
    assert relative_distance(own["variance"], both["variance"].values) > 0.05  # the faces are an etalon


@pytest.mark.slow
def test_fields_have_the_spectral_covariance():
    scene, wavelengths = (
        (box((0.5, 0.5, 0.5), medium(3.0, g=0.5)), lamp((0, 0, -2)), near([(1, 0, 1)])),
        band(0.0005, 0.00050015),
    )
    expected = render(*scene, entries="diagonal", samples=200_000, **wavelengths).isel(wavelength=1)
    field = render(*scene, integrator="speckle_field", samples=20, realizations=40_000, **wavelengths)["field"].values
    products = (field[:, 0] * field[:, 1].conj()).ravel()
    error = np.hypot(products.std() / np.sqrt(len(products)), expected["spectral_covariance_stderr"].item())
    assert 0.3 < abs(products.mean()) / expected["variance"].item() < 0.8
    assert_agrees(products.mean(), error, expected["spectral_covariance"].item(), scale=expected["variance"].item())


def test_refusals_and_the_warning_of_a_wide_band():
    shape = box((1, 1, 1), medium())
    for options, message in (
        ({"wavelengths": "0.0005"}, "wavelength and wavelengths exclude"),
        (band(0.0005, 0), "wavelengths holds 0. Give"),
        (band(0.0005, 0.0005), "twice"),
    ):
        with pytest.raises(RuntimeError, match=message):
            load(shape, **options)
    with pytest.warns(mi_speckle.SpeckleWarning, match="span 20%"):
        render(shape, samples=10, **band(0.0005, 0.0006))
