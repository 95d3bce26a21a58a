"""Speckle images as the beam tilts, for three anisotropies. Each inset is its correlation with the first."""

import numpy as np

from common import main, panels, ring, slab_images
from mi_speckle.analysis import autocorrelation

STEP, STEPS, PIXELS_A_STEP, SHOWN = 0.0025, (0, 1, 2, 3, 10), 5, 110


def experiment(quick):
    pixels, samples = (200, 30_000) if quick else (768, 500_000)
    figure, axes = panels(3, len(STEPS), size=(2.3, 2.3))
    numbers = {}
    for row, g in zip(axes, (0.0, 0.85, 0.9), strict=True):
        images = slab_images(ring(STEP * np.array(STEPS)), pixels, pixels * STEP / PIXELS_A_STEP, 15, samples, g)
        for panel, steps, image in zip(row, STEPS, images, strict=True):
            shifted = autocorrelation(images[0], image, reach=60)
            numbers[f"correlation at {steps * STEP:g} degrees, g = {g}"] = peak = shifted[
                60, 60 + steps * PIXELS_A_STEP
            ]
            panel.imshow(image[:SHOWN, :SHOWN], cmap="inferno", origin="lower", vmax=5 * image.mean())
            panel.set(xticks=[], yticks=[], title=f"{steps * STEP:g}°: {peak:.2f}")
            inset = panel.inset_axes((0.35, 0.8, 0.63, 0.18), xticks=[], yticks=[])
            inset.imshow(shifted[51:70, 52:], vmin=0, vmax=1, aspect="auto")
        row[0].set_ylabel(f"g = {g}")
    claims = {
        "for g = 0 the pattern is lost (under 0.1) by 0.0075 degrees": numbers["correlation at 0.0075 degrees, g = 0.0"]
        < 0.1,
        "for g = 0 it is lost by 0.025 degrees": numbers["correlation at 0.025 degrees, g = 0.0"] < 0.1,
        "for g = 0.9 it survives 0.025 degrees": numbers["correlation at 0.025 degrees, g = 0.9"] > 0.25,
    }
    return figure, numbers, claims


if __name__ == "__main__":
    main(experiment, "tilted_images")
