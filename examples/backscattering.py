"""Coherent backscattering: the cone of a thick slab, and a small sample compared with exact wave solutions."""

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np

import mi_speckle
from mi_speckle import reference

mi.set_variant("llvm_ad_mono")

# Lengths are in wavelengths, and angles in degrees. The laser travels along +z, so backscatter is at 180 degrees.
MEAN_FREE_PATHS = [20, 40]  # of the slabs
CONE_ANGLES = np.linspace(-1, 1, 41) ** 3 * 2  # from backscatter; the steps are finest at the peak
SIDE = 30  # of the small square
ARRANGEMENTS = 5000  # of the particles in the square, for the wave solver
SAMPLES = 50_000


def render_intensity(size, mean_free_path, sensor, **options):
    """The average intensity from a box of isotropic scatterers: with reversed paths, and without them."""
    for reverse_paths in (True, False):
        integrator = {"type": "speckle_cov", "wavelength": 1.0, "entries": "diagonal", "reverse_paths": reverse_paths}
        scene = {
            "type": "scene",
            "integrator": integrator | options,
            "laser": {"type": "planewave"},
            "sensor": sensor,
            "sample": {
                "type": "cube",
                "to_world": mi.ScalarTransform4f().scale([side / 2 for side in size]),
                "bsdf": {"type": "null"},  # the faces neither refract nor reflect
                "interior": {"type": "homogeneous", "sigma_t": 1 / mean_free_path, "albedo": 1.0},
            },
        }
        yield mi_speckle.render(mi.load_dict(scene), samples=SAMPLES)["variance"].values[0]


figure, panels = plt.subplots(1, 3, figsize=(11.6, 3.5), layout="constrained")

# 1. The cone of a wide slab that is 20 mean free paths thick.
cones = {}
for length in MEAN_FREE_PATHS:
    sensor = {"type": "farfield", "angles": 180 + CONE_ANGLES}
    coherent, incoherent = render_intensity([1e5, 1e5, 20 * length], length, sensor)
    cones[length] = coherent / incoherent
    panels[0].plot(CONE_ANGLES, cones[length], label=f"l* = {length} λ")
    print(f"slab with l* = {length} wavelengths: the enhancement is {cones[length].max():.2f}")
panels[0].set(title="thick slab", xlabel="angle from backscatter (degrees)", ylabel="enhancement")
panels[0].legend()

# 2. A square in two dimensions, which is small enough to solve the wave equation for each arrangement of particles.
angles = 180 + np.linspace(-1, 1, 61) ** 3 * 90
directions = np.column_stack([np.sin(np.radians(angles)), np.zeros_like(angles), np.cos(np.radians(angles))])
sensors = {"far": {"type": "farfield", "angles": angles}, "near": {"type": "nearfield", "points": SIDE * directions}}
# Resonant points have a cross-section of 2 / pi wavelengths. This density gives a mean free path of SIDE / 2.
particles = [reference.Species(density=np.pi / SIDE, response=[-1])]
square = {}
for panel, (place, sensor) in zip(panels[1:], sensors.items(), strict=True):
    coherent, incoherent = render_intensity([SIDE] * 3, SIDE / 2, sensor, dimension=2)
    views, laser = sensor.get("points", directions), np.array([[0.0, 0.0, 1.0]])
    exact = reference.ensemble(
        1.0, (SIDE, 0, SIDE), particles, laser, views, runs=ARRANGEMENTS, point_views=place == "near"
    ).variance[0]
    square[place] = coherent, incoherent, exact
    panel.plot(angles - 180, exact, "k.", label="wave solver")
    panel.plot(angles - 180, coherent, "C2", label="with reversed paths")
    panel.plot(angles - 180, incoherent, "C3", label="without")
    panel.set(title=f"small square, {place} field", xlabel="angle from backscatter (degrees)", ylabel="intensity")
    panel.set_xlim(-30, 30)
panels[2].legend()
figure.savefig("backscattering.png", dpi=80)
