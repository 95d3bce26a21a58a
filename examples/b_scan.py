"""Optical coherence tomography (OCT): a B-scan of three layers of tissue with a clear duct."""

import warnings

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np

import mi_speckle
from mi_speckle import analysis

mi.set_variant("llvm_ad_mono")
# This tissue is meant to be the same at all wavelengths, and repeated echoes between its faces are not wanted.
warnings.filterwarnings("ignore", "wavelengths span|leg_threshold")

# Lengths are in millimetres.
WAVELENGTHS = 1 / np.linspace(1 / 1240e-6, 1 / 1360e-6, 256)  # in equal steps of the wavenumber
WAIST = 0.012
FOCUS = 0.345  # the true depth of the foci in the tissue
THICKNESS = 0.8
INDEX, GROUP_INDEX = 1.38, 1.4
A_SCANS = 64
SAMPLES_PER_A_SCAN = 2500

# The extinction coefficient on a grid: three layers, and a duct along y that does not scatter.
z, x = np.meshgrid((np.arange(64) + 0.5) / 64 * THICKNESS, (np.arange(160) + 0.5) / 80 - 1, indexing="ij")
sigma_t = np.select([z < 0.17 + 0.02 * np.sin(20 * x), z < 0.52], [1.0, 4.0], default=1.5)
sigma_t[np.hypot(x - 0.1, z - 0.38) < 0.06] = 0
grid = {
    "type": "gridvolume",
    "grid": mi.VolumeGrid(sigma_t[:, None, :, None].astype(np.float32)),  # axes: z, y, x, channel
    "filter_type": "nearest",
    "to_world": mi.ScalarTransform4f().translate([-1, -1, 0]).scale([2, 2, THICKNESS]),
}

positions = np.linspace(-0.3, 0.3, A_SCANS)
foci = [(position, 0, FOCUS) for position in positions]
scene = {
    "type": "scene",
    "integrator": {"type": "speckle_field", "wavelengths": WAVELENGTHS},
    "beams": {"type": "gaussianbeam", "waist": WAIST, "focus": foci, "in_sample": True},
    "sensor": {"type": "confocal"},  # takes the light that returns into each beam
    "tissue": {
        "type": "cube",
        "to_world": mi.ScalarTransform4f().translate([0, 0, THICKNESS / 2]).scale([1, 1, THICKNESS / 2]),
        "bsdf": {"type": "dielectric", "int_ior": INDEX, "ext_ior": 1.0, "group_index": GROUP_INDEX},
        "interior": {"type": "heterogeneous", "sigma_t": grid, "albedo": 0.8, "phase": {"type": "hg", "g": 0.6}},
    },
}
result = mi_speckle.render(mi.load_dict(scene), samples=SAMPLES_PER_A_SCAN * A_SCANS)

# The optical path is 0 where the beams would focus in air. Start the scan a little before the surface.
focus_in_air = result["source_focus"].values[0, 2]
image = analysis.b_scan(result, group_index=GROUP_INDEX, start=-2 * focus_in_air - 0.2).squeeze()
# Count the depth from the surface.
image = image.assign_coords(x=positions, depth=image["depth"] + focus_in_air / GROUP_INDEX).sel(depth=slice(None, 1.0))
profile = image.mean("x")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.2, 3.8), sharey=True, width_ratios=(2, 1), layout="constrained")
decibels = 10 * np.log10(image / image.max())
figure.colorbar(left.pcolormesh(positions, image["depth"], decibels, cmap="gray", vmin=-68, vmax=-38), label="dB")
left.set(xlabel="x (mm)", ylabel="depth (mm)", ylim=(1.0, -0.05))
right.plot(10 * np.log10(profile / profile.max()), profile["depth"])
right.set(xlabel="mean over x (dB)", xlim=(-60, 3))
figure.savefig("b_scan.png", dpi=80)
