"""Diffusing-wave spectroscopy (DWS): g1 of slabs of Brownian particles, compared with diffusion theory."""

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np

import mi_speckle
from mi_speckle import analysis

mi.set_variant("llvm_ad_mono")

# Lengths are in millimetres, and times in seconds.
WAVELENGTH = 500e-6
THICKNESS = 1.0
DIFFUSION = 1e-6  # the Brownian coefficient of the particles, in mm^2 / s
G = 0.5  # the anisotropy
TRANSPORT_DEPTHS = [3, 10, 30]  # the thickness over the transport mean free path
ROOT_LAGS = np.linspace(0, 0.25, 26)  # the square root of D k^2 t
SAMPLES = 150_000

lags = ROOT_LAGS**2 / (DIFFUSION * (2 * np.pi / WAVELENGTH) ** 2)


def render_g1(transport_length):
    """g1 in transmission and in reflection, each 10 degrees from the normal."""
    scene = {
        "type": "scene",
        "integrator": {"type": "speckle_cov", "wavelength": WAVELENGTH, "times": lags, "entries": "diagonal"},
        "laser": {"type": "planewave"},  # travels along +z
        "sensor": {"type": "farfield", "angles": [10, 170]},
        "slab": {
            "type": "cube",
            "to_world": mi.ScalarTransform4f().scale([300, 300, THICKNESS / 2]),
            "bsdf": {"type": "null"},  # the faces neither refract nor reflect
            "interior": {
                "type": "homogeneous",
                "sigma_t": 1 / (transport_length * (1 - G)),
                "albedo": 1.0,
                "phase": {"type": "moving", "diffusion": DIFFUSION, "phase": {"type": "hg", "g": G}},
            },
        },
    }
    result = mi_speckle.render(mi.load_dict(scene), samples=SAMPLES)
    return analysis.g1(result).isel(source=0).real


figure, panels = plt.subplots(1, 2, figsize=(9.2, 3.6), sharey=True, layout="constrained")
differences = {}
for depth in TRANSPORT_DEPTHS:
    transport_length = THICKNESS / depth
    for panel, g1, side in zip(panels, render_g1(transport_length), ["transmission", "reflection"], strict=True):
        theory = analysis.diffusing_wave_g1(
            lags, WAVELENGTH, DIFFUSION, transport_length, THICKNESS, reflection=side == "reflection"
        )
        (line,) = panel.plot(ROOT_LAGS, theory)
        panel.plot(ROOT_LAGS, g1, ".", color=line.get_color(), label=f"{depth} transport lengths")
        panel.set(title=f"{side}; lines are theory", xlabel="√(D k² t)", ylim=(0, 1.02))
        differences[side, depth] = float(abs(g1 - theory).max())
        print(f"{side}, L / l* = {depth}: g1 differs from the theory by up to {differences[side, depth]:.3f}")
panels[0].set_ylabel("g1")
panels[0].legend()
figure.savefig("diffusing_waves.png", dpi=80)
