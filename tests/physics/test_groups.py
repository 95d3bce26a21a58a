"""Emitters of different kinds in one scene give what each gives alone."""

import numpy as np
import pytest

from helpers import assert_agrees, beam, far, lamp, medium, near, render, ring, slab, transform
from tissues import PENCIL, fibres, layer, tissue

PLANE = {"type": "wavefront", "phase": np.array([[0, 1.0], [2, 0.5]]), "to_world": transform().scale([0.02, 0.02, 1])}
TIGHT = beam(0.0005 / np.pi / 0.21)


@pytest.mark.slow
@pytest.mark.parametrize("emitters", [[TIGHT, lamp((0, 0, -1)), PLANE]])
def test_coherent_sources_of_any_kinds_share_a_scene(emitters):
    body, views = slab(medium(1.0, 0.8), 0.3), near([(0, 0, 3), (0.01, 0, 3)])
    together = render(body, emitters, views, samples=100_000, entries="diagonal")
    for row, emitter in enumerate(emitters):
        alone = render(body, emitter, views, samples=100_000, entries="diagonal", seed=1).isel(source=0)
        own = together.isel(source=row)
        errors = np.hypot(own["variance_stderr"], alone["variance_stderr"]).values
        assert_agrees(own["variance"].values, errors, alone["variance"].values)
        np.testing.assert_allclose(own["mean"], alone["mean"], rtol=1e-4)


def test_a_wavefront_correlates_with_the_beam_that_it_spells():
    x = (np.arange(24) - 11.5) * 0.005
    image = np.exp(-(x**2 + x[:, None] ** 2) / (0.02**2 - (0.75 * 0.005) ** 2))
    spelled = {"type": "wavefront", "amplitude": image, "to_world": transform().scale([0.06, 0.06, 1])}
    result = render(slab(medium(1.0), 4), [beam(0.02), spelled], far(ring([30])), samples=2000, compute_mean=False)
    covariance = result["covariance"].values.reshape(2, 2)
    assert covariance[0, 1].real / np.sqrt(covariance.diagonal().real.prod()) > 0.999


@pytest.mark.slow
def test_fibres_share_a_scene_with_beams_and_with_fibres_that_have_a_direction():
    aimed = fibres([(1, 0, -0.5)], 0.3, 0.3, kind="fibersource", direction=[0, 0, 1])
    emitters, sensor = [fibres([(-1, 0, 0)], 0.3, kind="fibersource"), PENCIL, aimed], fibres([(4, 0, 0)], 2.0)
    together = render(layer(tissue(1, 0.05)), emitters, sensor, samples=1_200_000)
    for row, emitter in enumerate(emitters):
        own, alone = together.isel(source=row), render(layer(tissue(1, 0.05)), emitter, sensor, samples=400_000, seed=1)
        errors = np.hypot(own["variance_stderr"].values, alone["variance_stderr"].values[0])
        assert_agrees(own["variance"].values, errors, alone["variance"].values[0])
