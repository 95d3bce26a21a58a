"""OCT angiography: two B-scans of a finger, whose difference shows a blood vessel."""

import warnings

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np

import mi_speckle
from mi_speckle import analysis

mi.set_variant("llvm_ad_mono")
warnings.filterwarnings("ignore", "The scan spreads")  # single paths show as specks at large depths

# Lengths are in millimetres, and times in seconds.
WAVELENGTHS = 1 / np.linspace(1 / 1270e-6, 1 / 1330e-6, 512)
RADIUS, INDEX, FOCUS = 7.0, 1.4, 0.3
A_SCANS = 128
SAMPLES_PER_A_SCAN = 12_000

# A vessel with a radius of 0.05 mm runs along the finger, 0.4 mm under the skin. Its blood flows at 1 mm/s.
skin, blood = {"mu_a": 0.1, "mu_s": 8, "g": 0.9}, {"mu_a": 0.5, "mu_s": 30, "g": 0.95}
grid = {"bounds": [(-7, -7, -0.1), (7, 7, 2)], "voxel_size": (0.025, 14, 0.025), "tissue": skin, "blood": blood}
tissue = mi_speckle.vessel_medium([(0.1, -8, 0.4), (0.1, 8, 0.4)], [(0, 1)], 0.05, 1.0, **grid)

# An image can bear an error of 5% in the beams, and that tolerance saves time.
positions = np.linspace(-0.64, 0.64, A_SCANS)
scene = {
    "type": "scene",
    "integrator": {"type": "speckle_field", "wavelengths": WAVELENGTHS, "times": [0, 0.005], "tolerance": 0.05},
    "beams": {"type": "gaussianbeam", "waist": 0.01, "focus": [(position, 0, FOCUS) for position in positions]},
    "sensor": {"type": "confocal"},
    "finger": {
        "type": "cylinder",
        "radius": RADIUS,
        "p0": [0, -7, RADIUS],
        "p1": [0, 7, RADIUS],
        "bsdf": {"type": "dielectric", "int_ior": INDEX, "ext_ior": 1.0},
        "interior": tissue,
    },
}
result = mi_speckle.render(mi.load_dict(scene), samples=SAMPLES_PER_A_SCAN * A_SCANS)

# The optical path is 0 at the nominal focus, so the top of the finger has the path -2 FOCUS.
scans = analysis.a_scan(result, start=-2 * FOCUS - 0.2).squeeze("realization")
scans = scans.assign_coords(x=("pair", positions), depth=(scans["path"] + 2 * FOCUS) / (2 * INDEX))
scans = scans.swap_dims(pair="x", path="depth").sel(depth=slice(None, 1.0))
structure, flow = abs(scans.isel(time=0)) ** 2, abs(scans.diff("time").squeeze()) ** 2

figure, panels = plt.subplots(1, 2, figsize=(9.2, 3.8), sharey=True, layout="constrained")
level = structure.sel(depth=slice(0.1, 0.2)).mean()
for panel, image, title in zip(panels, (structure, flow), ("One B-scan", "The change after 5 ms"), strict=True):
    decibels = 10 * np.log10(image.T / level + 1e-12)
    mesh = panel.pcolormesh(positions, image["depth"], decibels, cmap="gray", vmin=-35, vmax=10)
    panel.set(title=title, xlabel="x (mm)", ylim=(1.0, -0.05))
panels[0].set(ylabel="depth (mm)")
figure.colorbar(mesh, label="dB")
figure.savefig("angiography.png", dpi=80)
