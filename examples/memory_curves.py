"""The angular memory effect of a slab, for several optical depths, albedos and anisotropies."""

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np

import mi_speckle
from mi_speckle import analysis

mi.set_variant("llvm_ad_mono")

# Lengths are in millimetres, and angles in degrees.
WAVELENGTH = 500e-6
THICKNESS = 1.0
SAMPLES = 400_000


def render_curve(optical_depth, albedo=1.0, g=0.0, reflection=False):
    """The intensity correlation against the tilt of the laser."""
    tilts = np.linspace(0, 1, 24) ** 1.5 * (0.2 if reflection else 0.03)
    scene = {
        "type": "scene",
        # With `paired`, the first source has only the first view, the second source the second view, and so on.
        "integrator": {"type": "speckle_cov", "wavelength": WAVELENGTH, "paired": True},
        "laser": {"type": "planewave", "tilts": tilts},
        # The speckle moves with the transmitted beam, or with the beam that a mirror would reflect.
        "sensor": {"type": "farfield", "angles": 180 - tilts if reflection else tilts},
        "slab": {
            "type": "cube",
            "to_world": mi.ScalarTransform4f().scale([300, 300, THICKNESS / 2]),
            "bsdf": {"type": "null"},  # the faces neither refract nor reflect
            "interior": {
                "type": "homogeneous",
                "sigma_t": optical_depth / THICKNESS,
                "albedo": albedo,
                "phase": {"type": "hg", "g": g},
            },
        },
    }
    return analysis.memory_curve(mi_speckle.render(mi.load_dict(scene), samples=SAMPLES))


studies = {
    "optical depth": {f"depth {depth}": render_curve(depth) for depth in (2, 10, 30)},
    "albedo, in reflection": {
        f"albedo {albedo}": render_curve(10, albedo=albedo, reflection=True) for albedo in (0.8, 0.95, 1.0)
    },
    "anisotropy": {f"g = {g}": render_curve(10, g=g) for g in (0.0, 0.85, 0.9)},
    # Each of these slabs is four transport mean free paths thick.
    "similar materials": {
        f"g = {g}, depth {depth}": render_curve(depth, g=g) for g, depth in ((0.0, 4), (0.5, 8), (0.8, 20))
    },
}
tilts = studies["optical depth"]["depth 30"]["tilt"].values
theory = analysis.diffusion_memory(tilts, WAVELENGTH, THICKNESS)

figure, panels = plt.subplots(2, 2, figsize=(9.6, 6.8), sharey=True, layout="constrained")
for panel, (title, curves) in zip(panels.flat, studies.items(), strict=True):
    for label, curve in curves.items():
        panel.plot(curve["tilt"], curve, label=label)
        print(f"{title}, {label}: the half width is {analysis.half_width(curve):.4f} degrees")
    if title == "optical depth":
        panel.plot(tilts, theory, "k--", label="diffusion")
    panel.set(title=title, xlabel="tilt (degrees)", ylabel="intensity correlation")
    panel.legend()
figure.savefig("memory_curves.png", dpi=80)
