"""What the examples share: scene descriptions and the command line."""

import argparse

import mitsuba as mi
import numpy as np
from matplotlib.figure import Figure

import mi_speckle
from mi_speckle.analysis import memory_curve
from mi_speckle.reference import Species, ensemble

WAVELENGTH = 0.0005  # of the slab scenes, which are in millimetres; the squares are in wavelengths


def listed(values):
    return " ".join(map(repr, np.ravel(values).tolist()))


def ring(degrees):
    radians = np.radians(degrees)
    return np.stack([np.sin(radians), 0 * radians, np.cos(radians)], axis=-1)


def box(size, sigma_t, albedo=1.0, g=0.0, index=1.0, motion=None):
    phase = {"type": "hg", "g": g}
    return {
        "type": "cube",
        "to_world": mi.ScalarTransform4f().scale([side / 2 for side in size]),
        "bsdf": {"type": "null"} if index == 1 else {"type": "dielectric", "int_ior": index, "ext_ior": 1.0},
        "interior": {
            "type": "homogeneous",
            "sigma_t": float(sigma_t),
            "albedo": albedo,
            "phase": {"type": "moving", "phase": phase} | motion if motion else phase,
        },
    }


def scene(shape, sources, sensor, **integrator):
    """``sources`` are directions or an emitter, ``sensor`` directions or a sensor."""
    colour = {} if "wavelengths" in integrator else {"wavelength": WAVELENGTH}
    return mi.load_dict(
        {
            "type": "scene",
            "integrator": {"type": "speckle_cov"} | colour | integrator,
            "emitter": sources if isinstance(sources, dict) else {"type": "planewave", "directions": listed(sources)},
            "sensor": sensor if isinstance(sensor, dict) else {"type": "farfield", "directions": listed(sensor)},
            "shape": shape,
        }
    )


def render_square(side, sigma_t, sources, sensor, **integrator):
    return mi_speckle.render(
        scene(box([side] * 3, sigma_t), sources, sensor, wavelength=1.0, dimension=2, **integrator)
    )


def solve_square(side, sigma_t, sources, views, **options):
    """The same square, filled with resonant points, whose cross-section is 2 / pi wavelengths."""
    return ensemble(1.0, (side, 0, side), [Species(sigma_t * np.pi / 2, [-1])], sources, views, **options)


def slab_memory(tilts, samples, backward=False, **material):
    sources = ring(tilts)
    # In reflection the views are the mirror directions.
    views = sources * (1, 1, -1) if backward else sources
    return memory_curve(
        mi_speckle.render(scene(box((600, 600, 1), **material), sources, views, paired=True, samples=samples))
    )


def slab_images(sources, pixels, fov, width, samples, g):
    """Intensities behind 1 mm of tissue, for each source."""
    sensor = {"type": "farfield", "fov": fov, "film": {"type": "sensor_array", "width": pixels}}
    tissue = scene(box((width, width, 1), 10, g=g), sources, sensor, type="speckle_field", samples=samples)
    return np.abs(mi_speckle.render(tissue)["field"].values[0]) ** 2


def distance(values, expected):
    return float(np.linalg.norm(np.asarray(values) - expected) / np.linalg.norm(expected))


def panels(rows, columns, size=(3.4, 2.9), **options):
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def main(experiment, name):
    """``experiment(quick)`` returns a figure, its figures by name, and whether each claim holds."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="a small, noisier version")
    parser.add_argument("-o", "--output", default=f"{name}.png")
    parser.add_argument("-m", "--variant", default="llvm_ad_mono")
    arguments = parser.parse_args()
    mi.set_variant(arguments.variant)
    figure, numbers, claims = experiment(arguments.quick)
    for label, value in numbers.items():
        print(f"{label}: {value:.3g}")
    for claim, holds in claims.items():
        print(f"{'holds' if holds else 'DOES NOT HOLD'}: {claim}")
    figure.savefig(arguments.output, dpi=80)
    print(f"wrote {arguments.output}")
