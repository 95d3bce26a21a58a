"""sigma_s and g of a 1 mm slab from its memory curve. The intensity alone cannot tell them apart."""

import warnings

import numpy as np

import mi_speckle
from common import box, main, ring, scene
from mi_speckle.plots import plot_fit

# By a Monte Carlo code for slabs that shares nothing with the renderer, for sigma_s = 10 and g = 0.9; good to 0.5%.
TRUTH = np.array([10, 0.9])
MEMORY = {
    "tilt": [0.002, 0.004, 0.006, 0.008, 0.012, 0.018, 0.025],
    "correlation": [0.96442, 0.88625, 0.80505, 0.73451, 0.62216, 0.49202, 0.37434],
}
INTENSITY = 0.40495 * 600**2  # straight ahead


def experiment(quick):
    slab = scene(box((600, 600, 1), sigma_t=20, g=0.8), ring([0]), ring([0]))  # sigma_s and 1 - g are twice too large
    bounds = {"sigma_s": (1, 100), "g": (0, 0.99)}
    fit = mi_speckle.fit(slab, bounds, memory=MEMORY, error=0.002, target_error=0.05 if quick else 0.015)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mi_speckle.fit(slab, bounds, intensity=[(0, INTENSITY)], error=0.005 * INTENSITY, target_error=0.05)
    values, errors = fit["value"].values, fit["stderr"].values
    numbers = {"sigma_s": values[0], "its uncertainty": errors[0], "g": values[1], "and its uncertainty": errors[1]}
    claims = {
        "both are within twice their uncertainty": (abs(values - TRUTH) < 2 * errors).all(),
        "the intensity alone cannot tell them apart": any("cannot tell" in str(one.message) for one in caught),
    }
    return (
        plot_fit(fit),
        numbers,
        claims | ({} if quick else {"both are within 5%": abs(values / TRUTH - 1).max() < 0.05}),
    )


if __name__ == "__main__":
    main(experiment, "fit_memory")
