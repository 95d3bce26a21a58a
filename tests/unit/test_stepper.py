"""One step of a path, and the sums that it keeps, against the formulas in NumPy."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from helpers import box, load, medium, moving, ring
from mi_speckle.paths.flight import Photon
from mi_speckle.paths.stepper import History, Stepper
from mi_speckle.rendering import prepare
from quadrature import fresnel_reflectance

INDEX, GROUP_INDEX, SIGMA_T, DIFFUSION, VELOCITY = 1.5, 1.625, 2.0, 3e-9, np.array([2e-5, -1e-5, 4e-5])
MOTION = moving({"type": "hg", "g": 0.6}, diffusion=DIFFUSION, velocity=VELOCITY)
EVERY_SUM = {"times": "0 1", "gates": "0 1 2"}
ANGLES = np.array([0.0, 20, 40, 60])  # to the upper face's normal; the last is reflected totally
WAYS, INSIDE = ring(ANGLES), 1


def glass(phase=MOTION, **more):
    shape = box((10, 10, 1), medium(SIGMA_T, phase=phase), index=INDEX, **more)
    return shape | {"bsdf": shape["bsdf"] | {"group_index": GROUP_INDEX}}


def stepper_of(shapes, **settings):
    return Stepper(prepare(load(shapes, **settings))[0])


@pytest.fixture(scope="module")
def stepper():
    return stepper_of(glass(), **EVERY_SUM)


def photons(depths):
    """One from the origin along each of WAYS, with some optical depth left."""
    position, direction = dr.zeros(mi.Vector3d, len(WAYS)), mi.Vector3f(WAYS.T)
    return Photon(position, direction, mi.Vector3f(0), mi.UInt32(INSIDE), mi.Float(depths), mi.UInt32(0))


def random_numbers():
    return mi.PCG32(len(WAYS))


def vectors(array):
    return np.array(array, float).T


def history_so_far():
    return History(mi.Float64(7.0), mi.Float64(1e-5), [mi.Float64(2e-9)])


@pytest.mark.parametrize(
    ("phase", "settings", "has_length", "has_drift", "spreads"),
    [
        (MOTION, {}, False, False, 0),
        (MOTION, {"gates": "0 1"}, True, False, 0),
        (MOTION, {"wavelength": None, "wavelengths": "0.0005 0.0005001"}, True, False, 0),
        (MOTION, {"times": "0 1"}, False, True, 1),
        (MOTION, {"exposures": 1.0}, False, True, 1),
        (moving(diffusion=DIFFUSION), {"times": "0 1"}, False, False, 1),
        (moving(velocity=VELOCITY), {"times": "0 1"}, False, True, 0),
    ],
)
def test_a_history_has_only_the_sums_that_the_render_needs(phase, settings, has_length, has_drift, spreads):
    history = stepper_of(glass(phase), **settings).new_history()
    assert (history.length is not None, history.drift is not None) == (has_length, has_drift)
    assert len(history.spreads) == spreads
    assert all(part[0] == 0 for part in (history.length, history.drift, *history.spreads) if part is not None)


def test_a_flight_adds_its_length_by_the_group_index(stepper):
    depths = np.array([0.5, 9, 2.5, 9])
    photon = photons(depths)
    after = stepper.fly(photon, stepper.flight.move(photon, mi.Bool(True)), history_so_far())
    distances = np.minimum(depths / SIGMA_T, 1 / WAYS[:, 2])  # to the collision, or else to the face
    np.testing.assert_allclose(after.length, 7 + GROUP_INDEX * distances, rtol=1e-6)
    assert (after.drift[0], after.spreads[0][0]) == (1e-5, 2e-9)


def assert_turned(history, direction):
    turn = INDEX * (WAYS - direction)
    np.testing.assert_allclose(history.drift, 1e-5 + turn @ VELOCITY, atol=1e-10)
    np.testing.assert_allclose(history.spreads[0], 2e-9 + (turn**2).sum(axis=1) * DIFFUSION, rtol=1e-5)
    assert history.length[0] == 7


def test_a_scattering_adds_its_turn_to_the_drift_and_the_spread(stepper):
    before = history_so_far()
    direction, factor, after = stepper.scatter(photons(0.0), mi.UInt32(0), before, random_numbers())
    direction = vectors(direction)
    np.testing.assert_allclose(np.linalg.norm(direction, axis=1), 1, rtol=1e-6)
    assert np.linalg.norm(direction - WAYS, axis=1).min() > 0.01
    assert_turned(after, direction)
    assert factor[0] == 1
    assert (before.drift[0], before.spreads[0][0]) == (1e-5, 2e-9)  # a walk keeps it for the lanes that do not scatter


def test_the_turn_is_to_the_direction_that_was_resampled(stepper):
    def aimed(_):
        return mi.Vector3f(0.6, 0.8, 0), mi.Float(0.25)

    direction, factor, after = stepper.scatter(photons(0.0), mi.UInt32(0), history_so_far(), random_numbers(), aimed)
    np.testing.assert_allclose(vectors(direction), [(0.6, 0.8, 0)], rtol=1e-6)
    assert_turned(after, np.array([0.6, 0.8, 0]))
    assert factor[0] == 0.25


def test_each_particle_adds_to_the_spread_of_its_own_clock():
    gel = moving(lags=[1, 2], msd=[1e-9, 1.5e-9])
    stepper = stepper_of([glass(), glass(gel, centre=(0, 0, 5))], times="0 1")
    kinds = mi.UInt32(0, 1, 0, 1)
    direction, _, after = stepper.scatter(photons(0.0), kinds, stepper.new_history(), random_numbers())
    squared_turns = np.square(INDEX * (WAYS - vectors(direction))).sum(axis=1)
    at_lag = np.array([clock(np.array([2.0])) for clock in stepper.scattering.motions.clocks])
    assert np.count_nonzero(after.spreads, axis=0).tolist() == [1] * 4
    # Each is turn^2 times a sixth of the mean squared displacement.
    expected = squared_turns * np.tile([2 * DIFFUSION, 1.5e-9 / 6], 2)
    np.testing.assert_allclose((at_lag * np.array(after.spreads)).sum(axis=0), expected, rtol=1e-5)


def crossing_of(stepper, depth, samples):
    photon = photons(np.full(len(WAYS), depth))
    return stepper.cross(photon, stepper.flight.move(photon, mi.Bool(True)), mi.Float(samples), random_numbers())


@pytest.mark.parametrize("side", [-1, 1])
def test_a_smooth_face_follows_snell_and_fresnel(stepper, side):
    """The samples lie just below or just above the reflectance."""
    sines = INDEX * WAYS[:3, 0]
    reflectance = fresnel_reflectance(WAYS[:3, 2], INDEX)
    crossing = crossing_of(stepper, 9.0, np.append(reflectance * (1 + side * 1e-3), 0.999))
    expected = WAYS * (1, 1, -1)
    if side > 0:
        expected[:3] = ring(np.degrees(np.arcsin(sines)))
    np.testing.assert_allclose(vectors(crossing.direction), expected, atol=1e-6)
    assert list(crossing.is_reflected) == [side < 0] * 3 + [True]
    assert dr.all(crossing.throughput == 1) and dr.none(crossing.is_scattered)


def test_a_photon_that_collides_first_meets_no_face(stepper):
    crossing = crossing_of(stepper, 0.5, np.zeros(len(WAYS)))
    np.testing.assert_allclose(vectors(crossing.direction), WAYS, atol=1e-7)
    assert dr.none(crossing.is_reflected)


def test_a_rough_face_scatters_to_the_side_that_it_names():
    rough = glass() | {"bsdf": {"type": "roughdielectric", "int_ior": INDEX, "ext_ior": 1.0, "alpha": 0.1}}
    crossing = crossing_of(stepper_of(rough), 9.0, np.array([0.9, 0, 0, 0]))
    direction, throughput = vectors(crossing.direction), np.array(crossing.throughput)
    assert list(crossing.is_reflected) == (direction[:, 2] < 0).tolist() == [False, True, True, True]
    assert dr.all(crossing.is_scattered) and ((throughput > 0) & (throughput <= 1)).all()
    off_the_mirror = np.linalg.norm(direction - WAYS * (1, 1, -1), axis=1)[1:]
    assert ((off_the_mirror > 1e-3) & (off_the_mirror < 0.6)).all()
