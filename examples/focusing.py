"""A focus through tissue, made by conjugating the phases of a modulator, and scanned by the memory effect."""

from itertools import product

import mitsuba as mi
import numpy as np

import mi_speckle
from common import WAVELENGTH, box, main, panels, ring, scene
from mi_speckle import analysis

PIXELS, PITCH, SPOT = 16, 0.16, 0.4  # of the modulator, which is imaged onto the tissue
STEP, SIDE, ASIDE = 1e-4, 25, 3.0  # radians a camera pixel; pixels; degrees from the unscattered light
SHIFTS = np.arange(0, 11, 2)  # camera pixels


def experiment(quick):
    tissue, half = box((10, 10, 0.5), 10, g=0.9), PIXELS * PITCH / 2
    to_world = mi.ScalarTransform4f().translate([0, 0, -0.25]).scale([half, half, 1])
    modulator = {"type": "wavefront", "width": PIXELS, "spot": SPOT, "to_world": to_world}
    film, turn = {"type": "sensor_array", "width": SIDE}, mi.ScalarTransform4f().rotate([0, 1, 0], ASIDE)
    sensor = {"type": "farfield", "fov": np.degrees(STEP * SIDE), "film": film, "to_world": turn}
    fields = scene(tissue, modulator, sensor, type="speckle_field")
    matrix = analysis.transmission_matrix(mi_speckle.render(fields, samples=50_000 if quick else None))

    middle = SIDE // 2
    pattern = analysis.phase_conjugate(matrix, (middle, middle))
    waves = 2 * np.pi / WAVELENGTH * STEP * SHIFTS
    ramps = np.exp(1j * np.outer(waves, PITCH * matrix["source_column"]))
    images = np.abs((pattern * ramps) @ matrix.values.T).reshape(-1, SIDE, SIDE) ** 2
    peaks = np.zeros(len(SHIFTS))
    for row, column in product(
        range(0, SIDE, 2), range(0, SIDE - SHIFTS[-1], 2)
    ):  # one focus alone is 5% off by chance
        moved = matrix.values[row * SIDE + column + SHIFTS] * ramps @ analysis.phase_conjugate(matrix, (row, column))
        peaks += np.abs(moved) ** 2

    tilts = np.degrees(STEP * SHIFTS)
    pairs = scene(tissue, ring(tilts), ring(ASIDE + tilts), paired=True, samples=50_000)
    # The ramp is a staircase, which costs a factor of its own.
    expected = analysis.memory_curve(mi_speckle.render(pairs)).values * np.exp(-((waves * SPOT * PITCH) ** 2) / 4)

    background = np.mean(np.abs(matrix.values) ** 2) * PIXELS**2
    figure, axes = panels(1, 4, size=(2.9, 2.9))
    flat = np.abs(matrix.values.sum(axis=1)).reshape(SIDE, SIDE) ** 2
    shown = {"flat phase": flat, "conjugated": images[0], f"tilted by {tilts[3]:.3f} degrees": images[3]}
    for panel, (title, image) in zip(axes, shown.items(), strict=False):
        panel.imshow(np.sqrt(image / background), cmap="inferno", origin="lower", vmin=0, vmax=10)
        panel.set(title=title, xticks=[], yticks=[])
    axes[3].plot(tilts, expected, label="from speckle_cov")
    axes[3].plot(tilts, peaks / peaks[0], "o", label="the mean of many foci")
    axes[3].set(xlabel="tilt (degrees)", ylabel="relative intensity", ylim=(0, None))
    axes[3].legend()
    numbers = {
        "enhancement": analysis.enhancement(matrix, pattern, (middle, middle)),
        "expected enhancement": np.pi / 4 * (PIXELS**2 - 1) + 1,
        "largest miss of the memory curve": np.abs(peaks / peaks[0] - expected).max(),
    }
    brightest = images[:4, middle].argmax(axis=1) - middle
    claims = {
        "the enhancement is that of independent inputs, within 10%": (
            abs(numbers["enhancement"] / numbers["expected enhancement"] - 1) < 0.1
        ),
        "the focus follows the tilt": bool((brightest == SHIFTS[:4]).all()),
        "it fades as the memory curve does, within 0.03": numbers["largest miss of the memory curve"] < 0.03,
    }
    return figure, numbers, claims


if __name__ == "__main__":
    main(experiment, "focusing")
