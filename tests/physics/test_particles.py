"""Amplitude tables, Mie particles and mixtures."""

import mitsuba as mi
import numpy as np
import pytest
import scipy.io

import mi_speckle
from helpers import (
    assert_agrees,
    assert_covariance,
    assert_same_variance,
    blend,
    box,
    far,
    medium,
    near,
    render,
    ring,
    slab,
    text,
    waves,
)
from mi_speckle.media.amplitudes import interval_masses
from mi_speckle.media.mie import cylinder
from mi_speckle.media.mie import sphere as mie_sphere
from quadrature import box_covariance, henyey_greenstein
from test_estimators import assert_fields_have_covariance
from test_transport import assert_matches_volpath

BEADS = {"type": "mie", "radius": 2e-4, "index": 1.59, "medium_index": 1.33, "wavelength": 0.0005 * 1.33}
DEGREES = np.linspace(0, 180, 181)


def twisted(cosine):
    """A made-up amplitude whose phase turns quickly with the angle."""
    return (1.3 + cosine) * np.exp(1j * (1 + 4 * np.arccos(np.clip(cosine, -1, 1))))


def table(values=None, **more):
    values = twisted(np.cos(np.radians(DEGREES))) if values is None else values
    lists = {"angles": text(DEGREES), "real": text(values.real), "imag": text(values.imag)}
    return {"type": "amplitude_table", "unit": "degrees"} | lists | more


def amplitude_of(phase, dimension=3):
    return mi.load_dict(phase).model.amplitudes(dimension)[0].values


@pytest.mark.parametrize("phase", [table(), BEADS, BEADS | {"spread": 0.2}], ids=["table", "mie", "sizes"])
def test_chi_square(phase):
    test = mi.chi2.ChiSquareTest(
        mi.chi2.SphericalDomain(),
        *mi.chi2.PhaseFunctionAdapter(phase["type"], phase),
        sample_dim=3,
        sample_count=300_000,
    )
    assert test.run(quiet=True), test.messages


@pytest.mark.slow
@pytest.mark.parametrize("phase", [blend(0.4, BEADS, table()), {"type": "tabphase", "values": "2, 0.5, 1, 4"}])
def test_volpath_agrees(phase):
    assert_matches_volpath({"shape": box((1, 1, 1), medium(1.5, 0.9, phase=phase))})


def test_a_mixture_scatters_once_as_the_sum_of_its_types():
    sources, views, norm = ring([20.0, 30]), ring([60.0, 70]), np.sqrt(4 * np.pi * (1.3**2 + 1 / 3))
    types = {0.3: lambda c: twisted(c) / norm, 0.35: henyey_greenstein(0.7), 0.35 + 1e-9: henyey_greenstein(-0.5)}
    ends = [("far", -source) for source in sources], [("far", view) for view in views]
    expected = sum(share * box_covariance((2, 2, 2), (40,) * 3, *ends, 0.2, 1, s, 1.0) for share, s in types.items())
    phase = blend(0.3, blend(0.5, {"type": "hg", "g": 0.7}, {"type": "hg", "g": -0.5}), table(absolute_phase=False))
    shape = box((2, 2, 2), medium(0.2, phase=phase))
    assert_covariance(
        render(shape, waves(sources), far(views), wavelength=1.0, max_depth=1, samples=100_000), expected, 0.001
    )


@pytest.mark.slow
def test_a_mixtures_fields_have_its_covariance():
    phase = blend(0.5, {"type": "hg", "g": 0.6}, table(absolute_phase=False))
    assert_fields_have_covariance(
        box((3, 3, 3), medium(0.2, phase=phase)), waves(ring([0, 5])), far(ring([30, 35, 180]))
    )


def test_a_vertex_keeps_its_type_in_the_reversed_path():
    shape = slab(medium(5.0, 0.9, phase=blend(0.5, {"type": "hg", "g": 0.8}, table(absolute_phase=False))))
    ends = waves(), far([(0, 0, -1)])
    twice, once = (render(shape, *ends, min_depth=2, samples=100_000, reverse_paths=flag) for flag in (True, False))
    assert_same_variance(twice, 2 * once)


def test_stock_phases_are_renormalised_on_the_circle():
    views = ring([30.0, 90])
    result = render(box((1, 1, 1), medium(1e-4, phase={"type": "rayleigh"})), waves(), far(views), dimension=2)
    assert_agrees(result["variance"][0], result["variance_stderr"][0], 4e-4 * (1 + views[:, 2] ** 2) / (3 * np.pi))


@pytest.mark.parametrize("index", [1.2 + 0j, 1.5 + 0.05j])
@pytest.mark.parametrize("radius", [0.05, 0.5, 5.0])
def test_cross_sections_obey_the_optical_theorem(radius, index):
    k = 2 * np.pi
    for dimension, particle in ((3, mie_sphere(k, radius, index)), (2, cylinder(k, radius, index))):
        c = k / (2 * np.pi) if dimension == 3 else np.sqrt(1j * k / (2 * np.pi))
        assert 2 * (particle.amplitude[0] / c).imag == pytest.approx(particle.extinction, rel=1e-4)
        assert interval_masses(particle.amplitude, dimension).sum() == pytest.approx(particle.scattering, rel=1e-3)


def test_small_spheres_follow_rayleigh_and_delay_as_maxwell_garnett():
    k, radius, index, fraction = 2 * np.pi / 0.0005, 2e-6, 1.5, 0.002
    polarisability = (index**2 - 1) / (index**2 + 2)
    phase = {"type": "mie", "radius": radius, "index": index, "wavelength": 0.0005}
    bulk = mi_speckle.bulk_parameters(phase, fraction)
    assert bulk["sigma_t"] == pytest.approx(2 * fraction * k**4 * radius**3 * polarisability**2, rel=1e-3)
    shape = box((1, 1, 0.05), medium(phase=phase) | bulk)
    mean = render(shape, waves(), near([(0, 0, 1)]), samples=2)["mean"].item()
    assert np.angle(mean / np.exp(1j * k)) == pytest.approx(k * 0.1 * 1.5 * fraction * polarisability, rel=2e-3)


def test_a_size_distribution_is_a_blend_of_its_sizes():
    small, large = (BEADS | {"radius": radius} for radius in (1e-4, 3e-4))
    both = {key: value for key, value in BEADS.items() if key != "radius"} | {"radii": "1e-4 3e-4", "weights": "27 1"}
    parts = [mi_speckle.bulk_parameters(phase, 0.0005)["sigma_t"] for phase in (small, large)]
    bulk = mi_speckle.bulk_parameters(both, 0.001, absorption=0.5)
    assert bulk == pytest.approx({"sigma_t": sum(parts) + 0.5, "albedo": sum(parts) / (sum(parts) + 0.5)})
    listed, blended = (
        render(box((0.2, 0.2, 0.2), medium(phase=phase) | bulk), waves(), far(ring([0, 40])), samples=2000)
        for phase in (both, blend(parts[1] / sum(parts), small, large))
    )
    for name in ("covariance", "mean"):
        np.testing.assert_allclose(listed[name], blended[name], atol=1e-3 * float(abs(listed[name]).max()))


def test_every_form_of_a_table_gives_one_amplitude(tmp_path):
    values, expected = twisted(np.cos(np.radians(DEGREES))), amplitude_of(table())
    circle = np.arange(-180, 180)
    np.savetxt(
        tmp_path / "half.csv", np.column_stack([DEGREES, values.real, values.imag]), delimiter=",", header="deg,re,im"
    )
    np.save(tmp_path / "full.npy", np.column_stack([np.radians(circle), 1e-9 * values[np.abs(circle)]]))
    scipy.io.savemat(tmp_path / "vectors.mat", {"f": values.conj(), "theta": DEGREES, "note": "beads"})
    for name, more in (("half.csv", {}), ("full.npy", {"unit": "radians"}), ("vectors.mat", {"conjugate": True})):
        phase = {"type": "amplitude_table", "filename": str(tmp_path / name), "unit": "degrees"} | more
        np.testing.assert_allclose(amplitude_of(phase), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("message", "phase"),
    [
        ("unit is missing", {"type": "amplitude_table", "angles": "0 90 180", "real": "1 1 1"}),
        ("Check unit", table(unit="radians")),
        ("optical theorem", table(conjugate=True)),
        ("two halves", table(angles=text(2 * DEGREES))),
        ("differ in length", table(real="1 2")),
        ("same, scene, units", BEADS | {"radius": 1.0}),
        ("index must differ", BEADS | {"index": 1.33}),
    ],
)
def test_bad_particles_are_refused(message, phase):
    with pytest.raises((mi_speckle.SpeckleError, RuntimeError), match=message):
        render(box((1, 1, 1), medium(phase=phase)))


@pytest.mark.parametrize(
    ("message", "interior", "wavelength"),
    [
        ("mean free path of 2 wavelengths", medium(1000.0, 0.1), 0.0005),
        ("500 nm in a scene in millimetres", medium(), 500.0),
        ("mie particles", medium(phase=BEADS), 0.0008),
    ],
)
def test_failing_assumptions_are_warned_of(message, interior, wavelength):
    with pytest.warns(mi_speckle.SpeckleWarning, match=message):
        render(box((1, 1, 1), interior), wavelength=wavelength, samples=2)
