"""The renderer against the estimator as it is written out in NumPy."""

import numpy as np

from helpers import assert_agrees, box, far, matrix, medium, render, ring, waves
from mi_speckle.reference import box_covariance


def test_the_renderer_is_the_forty_line_estimator():
    half_size, sources, views = (1, 0.8, 0.6), ring([10, 10.01]), ring([40, 40.01, 190, 190.005])
    runs = [box_covariance(half_size, 1.5, 0.9, 0.3, 0.0005, sources, views, walks=15_000, seed=n) for n in range(16)]
    expected, noise = np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / 4
    result = render(box(half_size, medium(1.5, 0.9, 0.3)), waves(sources), far(views), samples=100_000)
    deviation = np.sqrt(expected.diagonal().real)
    errors = np.hypot(matrix(result, "covariance_stderr"), noise)
    assert_agrees(matrix(result), errors, expected, scale=np.outer(deviation, deviation))
    assert np.abs(expected.imag / np.outer(deviation, deviation)).max() > 0.1
