"""Laser speckle contrast imaging of a branching network of vessels under the surface of tissue."""

import mitsuba as mi
import numpy as np

import mi_speckle
from common import main, panels
from mi_speckle.analysis import flow_index

HALF_WIDTH, DEPTH, EXPOSURE = 3.0, 1.2, 0.01  # mm, mm, s


def tree(generations=6):
    """Each vessel feeds two by Murray's law, so that speed goes as radius."""
    rng, nodes, segments, radii = np.random.default_rng(4), [np.array([-3.1, -0.4, 0.25])], [], []

    def grow(node, bearing, radius, left):
        for _ in range(4):
            bearing += rng.normal(0, 0.16)
            point = nodes[node] + (0.16 + radius) * np.array([np.cos(bearing), np.sin(bearing), 0])
            if np.abs(point[:2]).max() > HALF_WIDTH + 0.1:
                return
            nodes.append(np.append(point[:2], radius + 0.03))
            segments.append((node, node := len(nodes) - 1))
            radii.append(radius)
        share, side = rng.uniform(0.2, 0.4), rng.choice([-1, 1])
        for part, turn in ((1 - share, -0.35 * side), (share, 0.85 * side)) if left else ():
            if (thinner := radius * part**0.45) > 0.035:
                grow(node, bearing + turn, thinner, left - 1)

    grow(0, 0.15, 0.2, generations)
    return nodes, segments, radii, 20 * np.array(radii)


def experiment(quick):
    half, pixels = HALF_WIDTH + 0.4, 24 if quick else 160
    medium = mi_speckle.vessel_medium(
        *tree(),
        bounds=[(-half, -half, 0), (half, half, DEPTH)],
        voxel_size=0.033,
        tissue={"mu_a": 0.03, "mu_s": 5, "g": 0.7, "diffusion": 2e-8},
        blood={"mu_a": 0.5, "mu_s": 25, "g": 0.9},
    )
    scene = {
        "type": "scene",
        "integrator": {"type": "speckle_cov", "wavelength": 0.000785, "exposures": [EXPOSURE]},
        "laser": {"type": "planewave", "tilts": 25.0},
        "camera": {
            "type": "camera",
            "numerical_aperture": 0.1,
            "to_world": mi.ScalarTransform4f().rotate([1, 0, 0], 180).scale([HALF_WIDTH, HALF_WIDTH, 1]),
            "film": {"type": "sensor_array", "width": pixels},
        },
        "tissue": {
            "type": "cube",
            "to_world": mi.ScalarTransform4f().translate([0, 0, DEPTH / 2]).scale([half, half, DEPTH / 2]),
            "bsdf": {"type": "dielectric", "int_ior": 1.4, "ext_ior": 1.0},
            "interior": medium,
        },
    }
    result = mi_speckle.render(mi.load_dict(scene), samples=100 * pixels**2).isel(source=0, exposure=0)
    contrast = result["contrast"].values
    images = {
        "contrast over 10 ms": (contrast, {"cmap": "gray", "vmin": 0, "vmax": 0.9}),
        "flow index (1 / s)": (
            flow_index(contrast, EXPOSURE)[0],
            {"cmap": "inferno", "norm": "log", "vmin": 50, "vmax": 8000},
        ),
    }
    figure, axes = panels(1, 2, size=(5.8, 5))
    for panel, (title, (image, style)) in zip(axes, images.items(), strict=True):
        figure.colorbar(panel.pcolormesh(result["x"], result["y"], image, **style), ax=panel, shrink=0.85)
        panel.set(title=title, xlabel="x (mm)", aspect=1)
    least, most = np.nanquantile(contrast, [0.02, 0.9])
    numbers = {"contrast over the widest vessels": least, "contrast far from them": most}
    return figure, numbers, {"vessels halve the contrast": bool(least < most / 2)}


if __name__ == "__main__":
    main(experiment, "vessel_network")
