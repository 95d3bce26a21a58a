"""The flow in a brain under a scalp, from the g1 of fibres 3 and 8 mm from a laser."""

import mitsuba as mi
import numpy as np

import mi_speckle
from common import main
from mi_speckle.plots import plot_fit

# By 3 million analog photons in a tracer that shares nothing with the renderer; good to about 0.003.
TRUTH = np.array([1e-6, 6e-6])
G1 = {
    "lag": [2e-6, 5e-6, 1e-5, 2e-5, 5e-5, 1e-4],
    "g1 at 3 mm": [0.9848, 0.9635, 0.9316, 0.8774, 0.7577, 0.6261],
    "g1 at 8 mm": [0.9355, 0.8525, 0.7413, 0.5829, 0.337, 0.177],
}


def experiment(quick):
    head = mi.load_file(mi_speckle.scene_path("scalp"), scalp=2e-6, brain=3e-6)  # each off by a factor of two
    bounds = {"scalp.diffusion": (1e-8, 1e-4), "brain.diffusion": (1e-8, 1e-4)}
    fit = mi_speckle.fit(head, bounds, g1=G1, error=0.003, target_error=0.05 if quick else 0.015)
    values, errors = fit["value"].values, fit["stderr"].values
    numbers = {"scalp": values[0], "its uncertainty": errors[0], "brain": values[1], "and its uncertainty": errors[1]}
    claims = {"both are within twice their uncertainty": (abs(values - TRUTH) < 2 * errors).all()}
    return (
        plot_fit(fit),
        numbers,
        claims | ({} if quick else {"both are within 5%": abs(values / TRUTH - 1).max() < 0.05}),
    )


if __name__ == "__main__":
    main(experiment, "fit_brain_flow")
