"""Wavefront shaping: a focus through tissue, made by phase conjugation and moved by the memory effect."""

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np

import mi_speckle
from mi_speckle import analysis

mi.set_variant("llvm_ad_mono")

# Lengths are in millimetres.
WAVELENGTH = 500e-6
THICKNESS = 0.5
SEGMENTS = 16  # of the modulator, along each side
PITCH = 0.16  # of the segments, where they are imaged onto the tissue
SPOT = 0.4  # the waist of the light from one segment, in pitches
PIXELS = 25  # of the detector, along each side
PIXEL_ANGLE = 1e-4  # in radians
DETECTOR_ANGLE = 3.0  # in degrees, away from the unscattered light
SHIFTS = np.arange(0, 11, 2)  # of the focus, in pixels
SAMPLES = None  # the render chooses

tissue = {
    "type": "cube",
    "to_world": mi.ScalarTransform4f().scale([5, 5, THICKNESS / 2]),
    "bsdf": {"type": "null"},  # the faces neither refract nor reflect
    "interior": {"type": "homogeneous", "sigma_t": 10.0, "albedo": 1.0, "phase": {"type": "hg", "g": 0.9}},
}

# 1. Render the transmission matrix. In a wavefront without an image, each segment is a separate source.
half_width = SEGMENTS * PITCH / 2
front_face = mi.ScalarTransform4f().translate([0, 0, -THICKNESS / 2]).scale([half_width, half_width, 1])
scene = {
    "type": "scene",
    "integrator": {"type": "speckle_field", "wavelength": WAVELENGTH},
    "modulator": {"type": "wavefront", "width": SEGMENTS, "spot": SPOT, "to_world": front_face},
    "sensor": {
        "type": "farfield",
        "fov": np.degrees(PIXEL_ANGLE * PIXELS),
        "to_world": mi.ScalarTransform4f().rotate([0, 1, 0], DETECTOR_ANGLE),
        "film": {"type": "sensor_array", "width": PIXELS},
    },
    "tissue": tissue,
}
matrix = analysis.transmission_matrix(mi_speckle.render(mi.load_dict(scene), samples=SAMPLES))


def image_of(pattern):
    """The intensity on the detector, for a complex amplitude on each segment."""
    return abs(matrix.values @ pattern).reshape(PIXELS, PIXELS) ** 2


# 2. Focus on the middle pixel.
target = (PIXELS // 2, PIXELS // 2)
pattern = analysis.phase_conjugate(matrix, target)
enhancement = analysis.enhancement(matrix, pattern, target)
print(f"enhancement: {enhancement:.0f}; theory: {np.pi / 4 * (SEGMENTS**2 - 1) + 1:.0f}")

# 3. Move the focus with ramps of phase. One focus is noisy, so average the intensity over many targets.
slopes = 2 * np.pi / WAVELENGTH * PIXEL_ANGLE * SHIFTS
ramps = np.exp(1j * np.outer(slopes, PITCH * matrix["source_column"]))
moved_images = [image_of(pattern * ramp) for ramp in ramps]
peaks = np.zeros(len(SHIFTS))
for row in range(0, PIXELS, 2):
    for column in range(0, PIXELS - SHIFTS[-1], 2):
        outputs = matrix.values[row * PIXELS + column + SHIFTS]
        peaks += abs((outputs * ramps) @ analysis.phase_conjugate(matrix, (row, column))) ** 2

# 4. Predict that intensity from the memory effect. The segments make each ramp a staircase, which costs a factor.
tilts = np.degrees(PIXEL_ANGLE * SHIFTS)
scene = {
    "type": "scene",
    "integrator": {"type": "speckle_cov", "wavelength": WAVELENGTH, "paired": True},
    "laser": {"type": "planewave", "tilts": tilts},
    "sensor": {"type": "farfield", "angles": DETECTOR_ANGLE + tilts},
    "tissue": tissue,
}
memory = analysis.memory_curve(mi_speckle.render(mi.load_dict(scene), samples=50_000))
predicted = memory.values * np.exp(-((slopes * SPOT * PITCH) ** 2) / 4)

figure, panels = plt.subplots(1, 4, figsize=(11.6, 2.9), layout="constrained")
background = np.mean(abs(matrix.values) ** 2) * SEGMENTS**2
images = {
    "flat phase": image_of(np.ones(SEGMENTS**2)),
    "conjugated": image_of(pattern),
    f"tilted by {tilts[3]:.3f} degrees": moved_images[3],
}
for panel, (title, image) in zip(panels[:3], images.items(), strict=True):
    panel.imshow(np.sqrt(image / background), cmap="inferno", origin="lower", vmin=0, vmax=10)
    panel.set(title=title, xticks=[], yticks=[])
panels[3].plot(tilts, predicted, label="from speckle_cov")
panels[3].plot(tilts, peaks / peaks[0], "o", label="the mean of many foci")
panels[3].set(xlabel="tilt (degrees)", ylabel="relative intensity", ylim=(0, None))
panels[3].legend()
figure.savefig("focusing.png", dpi=80)
