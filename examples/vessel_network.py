"""Laser speckle contrast imaging (LSCI) of a branching network of vessels under the surface of tissue."""

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np

import mi_speckle
from mi_speckle import analysis

mi.set_variant("llvm_ad_mono")

# Lengths are in millimetres, and times in seconds.
WAVELENGTH = 785e-6
EXPOSURE = 0.01
HALF_VIEW = 3.0  # half the width that the camera sees
THICKNESS = 1.2
PIXELS = 160  # along each side
SAMPLES_PER_PIXEL = 100

# A random tree of vessels. Replace these three lists with your own network.
nodes, segments, radii = [np.array([-3.1, -0.4, 0.25])], [], []
random = np.random.default_rng(4)


def grow_vessel(node, heading, radius, generations):
    """Add a vessel of four segments that starts at a node, and then its two branches."""
    for _ in range(4):
        heading += random.normal(0, 0.16)
        x, y = nodes[node][:2] + (0.16 + radius) * np.array([np.cos(heading), np.sin(heading)])
        if max(abs(x), abs(y)) > HALF_VIEW + 0.1:
            return
        nodes.append(np.array([x, y, radius + 0.03]))  # the top of the vessel is 0.03 mm deep
        segments.append((node, len(nodes) - 1))
        radii.append(radius)
        node = len(nodes) - 1
    share, side = random.uniform(0.2, 0.4), random.choice([-1, 1])
    for branch_share, turn in ((1 - share, -0.35 * side), (share, 0.85 * side)):
        branch_radius = radius * branch_share**0.45
        if generations > 0 and branch_radius > 0.035:
            grow_vessel(node, heading + turn, branch_radius, generations - 1)


grow_vessel(node=0, heading=0.15, radius=0.2, generations=6)

half_width = HALF_VIEW + 0.4  # of the tissue
medium = mi_speckle.vessel_medium(
    nodes=nodes,
    segments=segments,
    radii=radii,
    speeds=20 * np.array(radii),  # on the axis: 4 mm / s in the widest vessel
    bounds=[(-half_width, -half_width, 0), (half_width, half_width, THICKNESS)],
    voxel_size=0.033,
    tissue={"mu_a": 0.03, "mu_s": 5, "g": 0.7, "diffusion": 2e-8},
    blood={"mu_a": 0.5, "mu_s": 25, "g": 0.9},
)
block = mi.ScalarTransform4f().translate([0, 0, THICKNESS / 2]).scale([half_width, half_width, THICKNESS / 2])
scene = {
    "type": "scene",
    "integrator": {"type": "speckle_cov", "wavelength": WAVELENGTH, "exposures": [EXPOSURE]},
    "laser": {"type": "planewave", "tilts": 25.0},  # degrees from the normal
    "camera": {
        "type": "camera",
        "numerical_aperture": 0.1,
        # The camera is focused on the surface z = 0, and takes the light that travels back towards -z.
        "to_world": mi.ScalarTransform4f().rotate([1, 0, 0], 180).scale([HALF_VIEW, HALF_VIEW, 1]),
        "film": {"type": "sensor_array", "width": PIXELS},
    },
    "tissue": {
        "type": "cube",
        "to_world": block,
        "bsdf": {"type": "dielectric", "int_ior": 1.4, "ext_ior": 1.0},
        "interior": medium,
    },
}
result = mi_speckle.render(mi.load_dict(scene), samples=SAMPLES_PER_PIXEL * PIXELS**2).isel(source=0, exposure=0)
contrast = result["contrast"].values
flow_index, _ = analysis.flow_index(contrast, EXPOSURE)
print("median standard error of the contrast:", float(result["contrast_stderr"].median()))

figure, (left, right) = plt.subplots(1, 2, figsize=(11.6, 5), layout="constrained")
contrast_image = left.pcolormesh(result["x"], result["y"], contrast, cmap="gray", vmin=0, vmax=0.9)
figure.colorbar(contrast_image, shrink=0.85)
left.set(title=f"contrast over {1000 * EXPOSURE:g} ms", xlabel="x (mm)", aspect=1)
flow_image = right.pcolormesh(result["x"], result["y"], flow_index, cmap="inferno", norm="log", vmin=50, vmax=8000)
figure.colorbar(flow_image, shrink=0.85)
right.set(title="flow index (1 / s)", xlabel="x (mm)", aspect=1)
figure.savefig("vessel_network.png", dpi=80)
