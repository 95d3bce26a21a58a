"""Photons from wavefronts and fibres, and into confocal beams."""

import numpy as np
import pytest

from helpers import assert_agrees, assert_same_variance, beam, box, far, image, medium, render, ring, transform, waves
from tissues import fibres

GROUND = {"bsdf": {"type": "roughdielectric", "int_ior": 1.5, "ext_ior": 1.0, "alpha": 0.3}}
THIN_GLASS = box((5, 5, 0.005), None) | GROUND

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:.*of 96 pairs are undersampled")  # those are only used together
@pytest.mark.parametrize("index", [1.0, 1.4])
def test_a_fibre_lights_a_slab_as_plane_waves_over_its_cone_do(index):
    slab, views = box((20, 20, 0.5), medium(2.0, 0.9, 0.7), index=index), far(ring([25, 150]))
    tip = fibres([(0, 0, -1)], 0.2, 0.6, kind="fibersource", direction=[0, 0, 1], power=2.0)
    result = render(slab, tip, views, entries="diagonal", samples=300_000, tolerance=0.02)
    # Uniform radiance spreads the power uniformly over the disk of direction cosines.
    number = np.arange(48) + 0.5
    sines, bearings = 0.6 * np.sqrt(number / 48), number * np.pi * (3 - 5**0.5)
    cone = np.column_stack([sines * np.cos(bearings), sines * np.sin(bearings), np.sqrt(1 - sines**2)])
    wide = box((2000, 2000, 0.5), medium(2.0, 0.9, 0.7), index=index)
    plain = render(
        wide, waves(cone), views, entries="diagonal", samples=150_000, reverse_paths=False, compute_mean=False
    )
    weights = 2.0 / 48 / (4000**2 * cone[:, 2])
    errors = np.hypot(result["variance_stderr"].values[0], weights @ plain["variance_stderr"].values)
    assert_agrees(result["variance"].values[0], errors, weights @ plain["variance"].values)
    assert "many modes" in result.attrs["mean_not_computed"]


def test_a_wavefront_that_spells_a_beam_is_that_beam_behind_ground_glass():
    """Neighbouring pixels must interfere where they overlap, or the wavefront would bring a quarter of the power."""
    x = (np.arange(12) - 5.5) * 0.02
    picture = np.exp(-(x**2 + x[:, None] ** 2) / (0.05**2 - 0.015**2)) / (1 - (0.015 / 0.05) ** 2)
    spelled = {"type": "wavefront", "amplitude": picture, "to_world": transform().translate([0, 0, -2]).scale(0.12)}
    sources, options = (
        (spelled, beam(0.05, (0, 0, -2))),
        {"entries": "diagonal", "samples": 120_000, "tolerance": 0.1},
    )
    assert_same_variance(*(render(THIN_GLASS, source, far(ring([5])), **options) for source in sources))


def test_a_confocal_beam_on_a_rough_wall_takes_its_share_of_the_backscatter():
    """The mode's solid angle is wavelength^2 / area, and its profile passes half of the lit spot's light."""
    waist, wall = 0.1, box((5, 5, 0.5), medium(100.0, 0.0)) | GROUND
    options = {"entries": "diagonal", "samples": 120_000, "tolerance": 0.1}
    own, open_view = (
        render(wall, beam(waist), sensor, **options) for sensor in ({"type": "confocal"}, far(ring([180])))
    )
    share = 0.0005**2 / (np.pi / 2 * waist**2) / 2
    errors = np.hypot(own["variance_stderr"].item(), share * open_view["variance_stderr"].item())
    assert_agrees(own["variance"].values.ravel(), errors, share * open_view["variance"].values.ravel())


@pytest.mark.filterwarnings("ignore:The field has too few walks for a matrix")
def test_behind_thin_ground_glass_the_speckle_shifts_with_an_object_and_keeps_its_autocorrelation():
    """Two incoherent points, each a pixel whose light spreads over the glass. The far field shifts by their angle."""
    pixels, step, distance, pitch = 128, 0.01, 10.0, np.radians(1.2) / 128
    picture = np.zeros((2, 1, 8))
    picture[0, 0, 1] = picture[1, 0, 5] = 1
    to_world = transform().translate([0, 0, -distance]).scale([4 * step, step / 2, 1])
    points = {"type": "wavefront", "amplitude": picture, "to_world": to_world}
    result = render(THIN_GLASS, points, image(1.2, pixels), "speckle_field", tolerance=0.05)
    first, second = (own - own.mean() for own in np.abs(result["field"].values[0]) ** 2)
    shift = round(4 * step / distance / pitch)

    def correlation(a, b):
        return np.array(
            [np.corrcoef(a[:, 40:-40].ravel(), np.roll(b, lag, 1)[:, 40:-40].ravel())[0, 1] for lag in range(40)]
        )

    assert abs(correlation(first, second).argmax() - shift) <= 1
    assert correlation(first, second).max() > 0.7
    both = correlation(first + second, first + second)
    assert abs(10 + both[10:].argmax() - shift) <= 1
    assert both[10:].max() > 0.3
