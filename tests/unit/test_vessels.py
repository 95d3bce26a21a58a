"""Vessel networks keep their blood's volume and flux, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mi_speckle
from mi_speckle import SpeckleError, SpeckleWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*radius under a voxel")
OPTICS = {"mu_a": 0.02, "mu_s": 10.0, "g": 0.9}
GRID = {"bounds": [(0, 0, 0), (2, 2, 1)], "voxel_size": 0.04, "tissue": OPTICS, "blood": OPTICS | {"mu_a": 0.5}}
STEP = 0.05


def drawn(nodes, segments, radii, speeds=2.0, voxel_size=STEP):
    """In the unit cube, by x, y, z: the share of blood, and its velocity."""
    grid = GRID | {"bounds": [(0, 0, 0), (1, 1, 1)], "voxel_size": voxel_size}
    phase = mi_speckle.vessel_medium(nodes, segments, radii, speeds, **grid)["phase"]
    share, velocity = (np.array(part["data"], float) for part in (phase["weight"], phase["blood"]["velocity"]))
    return share.T[0], velocity.transpose(2, 1, 0, 3)


def fluxes(share, velocity, axis):
    """Through each layer of voxels across an axis."""
    return (share * velocity[..., axis]).mean(axis=tuple({0, 1, 2} - {axis}))


def chain(count):
    return [(n, n + 1) for n in range(count)]


LINES = {
    "slanted": [(0.2, 0.23, 0.25), (0.8, 0.75, 0.72)],
    "diagonal": [(0.2, 0.2, 0.2), (0.8, 0.8, 0.8)],
    "along the voxels' edges": [(0.2, 0.5, 0.5), (0.8, 0.5, 0.5)],
    "through their centres": [(0.525, 0.525, 0.8), (0.525, 0.525, 0.2)],
}


@pytest.mark.parametrize("parts", [1, 13])
@pytest.mark.parametrize("radius", [0.1, 0.025, 0.005, 1e-7])
@pytest.mark.parametrize("line", LINES)
def test_a_vessel_keeps_its_volume_and_flux_at_any_radius(line, radius, parts):
    start, stop = np.array(LINES[line])
    share, velocity = drawn(np.linspace(start, stop, parts + 1), chain(parts), radius)
    area = np.pi * radius**2
    assert share.mean() / area == pytest.approx(np.linalg.norm(stop - start) + 4 / 3 * radius, rel=0.01)
    for axis in np.flatnonzero(stop - start):
        np.testing.assert_allclose(fluxes(share, velocity, axis)[8:12] / area, np.sign(stop - start)[axis], rtol=0.02)
    assert np.linalg.norm(velocity, axis=-1).max() <= 2


@settings(max_examples=15)
@given(st.floats(-6, -1), st.lists(st.floats(0.2, 0.8), min_size=4, max_size=4), st.integers(1, 25))
def test_a_vessel_that_crosses_the_grid_is_cut_at_its_faces(exponent, places, layers):
    radius, inner = 10**exponent, np.array([(0, *places[:2]), (1, *places[2:])])
    ends = inner + np.outer([-3, 1000], inner[1] - inner[0])
    share, velocity = drawn(ends, [(0, 1)], radius, voxel_size=(1 / layers, 0.1, 0.3))
    assert share.mean() / (np.pi * radius**2) == pytest.approx(np.linalg.norm(inner[1] - inner[0]), rel=0.01)
    np.testing.assert_allclose(fluxes(share, velocity, 0), np.pi * radius**2, rtol=0.01)


@pytest.mark.parametrize("radius", [0.12, 0.02])
def test_the_blood_of_crossing_vessels_counts_once(radius):
    nodes = [(-1, 0.51, 0.5), (2, 0.51, 0.5), (0.48, -1, 0.5), (0.48, 2, 0.5)]
    share, velocity = drawn(nodes, [(0, 1), (2, 3)], radius)
    steinmetz_solid = 16 / 3 * radius**3
    assert share.mean() == pytest.approx(2 * np.pi * radius**2 - steinmetz_solid, rel=0.01)
    np.testing.assert_allclose([fluxes(share, velocity, axis) for axis in (0, 1)], np.pi * radius**2, rtol=0.01)


@pytest.mark.parametrize("radius", [0.12, 0.02, 0.001])
def test_what_flows_into_a_junction_flows_out_of_it(radius):
    nodes = [(0, 0.5, 0.5), (0.4, 0.5, 0.5), (1.5, 0.6, 0.5), (0.6, 0.25, 0.6), (1.5, 0.3, 0.6)]
    radii, flux = radius * np.array([1, 0.8, 0.7, 0.7]), radius**2 * np.array([1, 0.6, 0.4, 0.4])
    share, velocity = drawn(nodes, [(0, 1), (1, 2), (1, 3), (3, 4)], radii, 2 * flux / (np.pi * radii**2))
    found = fluxes(share, velocity, 0) / radius**2
    is_clear = np.abs(STEP * np.arange(0.5, 20) - 0.4) > radius + STEP / 2
    np.testing.assert_allclose([*found[is_clear], found.mean()], 1, rtol=0.01)
    np.testing.assert_allclose(found, 1, rtol=0.06)  # the radii differ, so the flows fade over different lengths


def test_many_thin_vessels_in_one_voxel_add_up():
    places = np.random.default_rng(0).uniform(0.1, 0.9, (200, 2))
    nodes = [(x, *place) for place in places for x in (-1, 2)]
    share, velocity = drawn(nodes, np.arange(400).reshape(-1, 2), 1e-4, np.linspace(1, 3, 200), voxel_size=0.5)
    assert share.mean() == pytest.approx(200 * np.pi * 1e-8, rel=0.005)
    np.testing.assert_allclose(fluxes(share, velocity, 0), 200 * np.pi * 1e-8, rtol=0.005)


def test_a_dense_tangle_fills_the_union_of_its_vessels():
    rng = np.random.default_rng(1)
    nodes, radii, points = rng.uniform(0, 1, (41, 3)), rng.uniform(0.01, 0.12, 40), rng.uniform(0, 1, (100_000, 3))
    is_blood = np.zeros(len(points), bool)
    for start, vector, radius in zip(nodes, np.diff(nodes, axis=0), radii, strict=False):
        along = np.clip((points - start) @ vector / (vector @ vector), 0, 1)
        is_blood |= np.square(points - start - np.outer(along, vector)).sum(axis=1) < radius**2
    assert drawn(nodes, chain(40), radii, voxel_size=0.1)[0].mean() == pytest.approx(is_blood.mean(), rel=0.02)


def test_blood_has_its_share_of_the_scatterings_in_a_partly_filled_voxel():
    blood = {"mu_a": 0.5, "mu_s": 70.0, "g": 0.98, "diffusion": 1e-6}
    grid = {"bounds": [(0, 0, 0), (1, 1, 1)], "voxel_size": 1, "tissue": OPTICS, "blood": blood}
    with pytest.warns(SpeckleWarning, match="root-mean-square speed is 1[34]% too low"):  # 1 - sqrt(3 / 4) = 13.4%
        inside = mi_speckle.vessel_medium([(-1, 0.5, 0.5), (2, 0.5, 0.5)], [(0, 1)], 0.1, 2.0, **grid)
    share, phase = np.pi * 0.01, inside["phase"]
    sigma_t, albedo, weight = (
        np.array(part["data"]).item() for part in (inside["sigma_t"], inside["albedo"], phase["weight"])
    )
    assert sigma_t * albedo * weight == pytest.approx(70 * share, rel=0.005)
    assert sigma_t * (1 - albedo) == pytest.approx(0.02 * (1 - share) + 0.5 * share, rel=0.005)
    np.testing.assert_allclose(np.array(phase["blood"]["velocity"]["data"]).ravel(), (1, 0, 0), atol=0.005)
    assert (phase["blood"]["diffusion"], phase["tissue"]["diffusion"]) == (1e-6, 0)


def test_opposite_flows_in_one_voxel_are_warned_of():
    nodes = [(-1, 0.3, 0.5), (2, 0.3, 0.5), (2, 0.7, 0.5), (-1, 0.7, 0.5)]
    with pytest.warns(SpeckleWarning, match="speed is 100% too low"):
        drawn(nodes, [(0, 1), (2, 3)], 0.1, voxel_size=1)


def test_segments_that_are_left_out_are_warned_of():
    with pytest.warns(SpeckleWarning, match="1 segments repeat an earlier one"):
        twice = drawn(LINES["slanted"], [(0, 1), (1, 0)], 0.1)
    np.testing.assert_array_equal(twice[1], drawn(LINES["slanted"], [(0, 1)], 0.1)[1])
    with pytest.warns(SpeckleWarning, match="1 segments lie outside bounds"):
        assert not drawn(1000 * np.array(LINES["slanted"]), [(0, 1)], 0.1)[0].any()


def test_a_slanted_vessel_has_its_volume_and_carries_half_its_peak_speed():
    ends, radius = np.array([(0.4, 0.3, 0.3), (1.5, 1.6, 0.7)]), 0.15
    inside = mi_speckle.vessel_medium(ends, [(0, 1)], radius, 2.0, **GRID)
    share, velocity = (
        np.array(part["data"]) for part in (inside["phase"]["weight"], inside["phase"]["blood"]["velocity"])
    )
    length, voxel = np.linalg.norm(ends[1] - ends[0]), 0.04**3
    assert share.sum() * voxel == pytest.approx(np.pi * radius**2 * (length + 4 / 3 * radius), rel=0.02)
    # The round caps have 0.4 of the peak speed on average.
    flux = 2.0 * np.pi * radius**2 * (length / 2 + 0.4 * 4 / 3 * radius) * (ends[1] - ends[0]) / length
    np.testing.assert_allclose((share * velocity).sum(axis=(0, 1, 2)) * voxel, flux, rtol=0.03)
    assert share[7, 7, 10, 0] == 1 and share[17, 7, 10, 0] == 0


@pytest.mark.parametrize(
    ("segments", "radius", "cause"),
    [([(0, 2)], 0.1, "numbered from 0 to 1"), ([(0, 0)], 0.1, "no length"), ([(0, 1)], [0.1, 0.2], "one, or 1")],
)
def test_bad_networks_are_refused(segments, radius, cause):
    with pytest.raises(SpeckleError, match=cause):
        mi_speckle.vessel_medium([(0, 0, 0), (1, 1, 1)], segments, radius, 1.0, **GRID)
