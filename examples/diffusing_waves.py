"""Diffusing-wave spectroscopy: g1 behind and before slabs of Brownian particles, beside diffusion theory."""

import numpy as np

import mi_speckle
from common import WAVELENGTH, box, listed, main, panels, ring, scene
from mi_speckle.analysis import diffusing_wave_g1, g1

DIFFUSION, G = 1e-6, 0.5  # mm^2 / s
RATE = DIFFUSION * (2 * np.pi / WAVELENGTH) ** 2


def experiment(quick):
    lags = np.linspace(0, 0.25, 6 if quick else 26) ** 2 / RATE
    figure, both = panels(1, 2, size=(4.6, 3.6), sharey=True)
    numbers = {}
    for depth in (10,) if quick else (3, 10, 30):  # transport lengths in 1 mm
        slab = box((600, 600, 1), depth / (1 - G), g=G, motion={"diffusion": DIFFUSION})
        options = {"times": listed(lags), "entries": "diagonal", "samples": 30_000 if quick else 150_000}
        curves = g1(mi_speckle.render(scene(slab, ring([0]), ring([10, 170]), **options))).real[0]
        for panel, curve, side in zip(both, curves, ("transmission", "reflection"), strict=True):
            theory = diffusing_wave_g1(lags, WAVELENGTH, DIFFUSION, 1 / depth, 1.0, reflection=side == "reflection")
            (line,) = panel.plot(np.sqrt(RATE * lags), theory)
            panel.plot(np.sqrt(RATE * lags), curve, ".", color=line.get_color(), label=f"{depth} transport lengths")
            panel.set(title=f"{side}; lines are theory", xlabel="√(D k² t)", ylim=(0, 1.02))
            numbers[f"largest difference in {side}, depth {depth}"] = float(abs(curve - theory).max())
    both[0].set_ylabel("g1")
    both[0].legend()
    holds = numbers["largest difference in transmission, depth 10"] < 0.04
    return figure, numbers, {"at ten transport lengths, transmission follows the theory to 0.04": holds}


if __name__ == "__main__":
    main(experiment, "diffusing_waves")
