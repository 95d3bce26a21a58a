"""The scenes that are timed."""

import tempfile
from pathlib import Path

import mitsuba as mi
import numpy as np
from mi_speckle.scenes.bumpy import bumpy_body

import mi_speckle
from mi_speckle.geometry.facets import fibonacci_directions

TILTS = "0, 0.002, 0.004, 0.006, 0.008, 0.012, 0.018, 0.025"
TISSUE = {"type": "hg", "g": 0.9}


def _scene(integrator, emitter, sensor, shape):
    return {"type": "scene", "integrator": integrator, "emitter": emitter, "sensor": sensor, "shape": shape}


def _slab(index=1.0, sigma_t=10.0, kind="homogeneous", phase=TISSUE):
    return {
        "type": "cube",
        "to_world": mi.ScalarTransform4f().scale([25, 25, 0.5]),
        "bsdf": {"type": "null"} if index == 1 else {"type": "dielectric", "int_ior": index, "ext_ior": 1.0},
        "interior": {"type": kind, "sigma_t": sigma_t, "albedo": 1.0, "phase": phase},
    }


def _film(pixels):
    return {"type": "sensor_array", "width": pixels, "height": pixels}


def square():
    integrator = {"type": "speckle_cov", "wavelength": 1.0, "dimension": 2, "samples": 20_000}
    shape = {
        "type": "cube",
        "to_world": mi.ScalarTransform4f().scale(10),
        "bsdf": {"type": "null"},
        "interior": {"type": "homogeneous", "sigma_t": 0.1, "albedo": 1.0},
    }
    return _scene(integrator, {"type": "planewave", "tilts": "0, 1, 4, 20"}, {"type": "farfield", "count": 360}, shape)


def memory_curve(shape, error=0.01):
    integrator = {"type": "speckle_cov", "wavelength": 0.0005, "paired": True, "target_error": error}
    return _scene(integrator, {"type": "planewave", "tilts": TILTS}, {"type": "farfield", "angles": TILTS}, shape)


def lumpy_slab(voxels=128):
    values = 20 * np.random.default_rng(0).random((voxels, voxels, voxels, 1), np.float32)
    to_world = mi.ScalarTransform4f().translate([-25, -25, -0.5]).scale([50, 50, 1])
    volume = {"type": "gridvolume", "grid": mi.VolumeGrid(values), "to_world": to_world}
    return _slab(sigma_t=volume, kind="heterogeneous")


def images(pixels, tilts=1, index=1.0, samples=1_000_000):
    integrator = {"type": "speckle_field", "wavelength": 0.0005, "samples": samples}
    emitter = {"type": "planewave", "count": tilts, "stop": 0.025}
    return _scene(integrator, emitter, {"type": "farfield", "fov": 0.1, "film": _film(pixels)}, _slab(index))


def near_image(pixels=256, samples=10_000):
    integrator = {"type": "speckle_field", "wavelength": 0.0005, "samples": samples}
    to_world = mi.ScalarTransform4f().translate([0, 0, 100]).scale(0.05)
    return _scene(
        integrator, {"type": "planewave"}, {"type": "nearfield", "to_world": to_world, "film": _film(pixels)}, _slab()
    )


def movie(sensor, **options):
    """100 frames, over which the speckle is renewed a few times."""
    integrator = {"type": "speckle_field", "wavelength": 0.0005, "frames": 100, "time_step": 1e-4}
    phase = {"type": "moving", "diffusion": 1e-6, "velocity": [0.1, 0, 0], "phase": TISSUE}
    return _scene(integrator | options, {"type": "planewave"}, sensor | {"film": _film(256)}, _slab(phase=phase))


def _camera():
    """Two pixels a grain, focused on the far face."""
    to_world = mi.ScalarTransform4f().translate([0, 0, 0.5]).scale([1.6, 1.6, 1])
    return {"type": "camera", "numerical_aperture": 0.01, "to_world": to_world}


def focused_beams():
    integrator = {"type": "speckle_cov", "wavelength": 0.0005, "target_error": 0.01}
    emitter = {"type": "gaussianbeam", "waist": 0.003, "focus": "0 0 -0.3  0.002 0 -0.3"}
    return _scene(integrator, emitter, {"type": "farfield", "angles": "10"}, _slab(1.4))


def tube():
    def cylinder(radius, half_length, inner, outer):
        bsdf = {"type": "dielectric", "int_ior": inner, "ext_ior": outer}
        return {
            "type": "cylinder",
            "radius": radius,
            "p0": [0, -half_length, 0],
            "p1": [0, half_length, 0],
            "bsdf": bsdf,
        }

    integrator = {"type": "speckle_cov", "wavelength": 0.000633, "entries": "diagonal", "samples": 10_000}
    liquid = cylinder(5.0, 29, 1.33, 1.47) | {"interior": {"type": "homogeneous", "sigma_t": 0.1, "albedo": 1.0}}
    ends = {"type": "gaussianbeam", "waist": 0.5}, {"type": "farfield", "count": 29, "start": 20, "stop": 160}
    return _scene(integrator, *ends, liquid) | {"glass": cylinder(6.0, 30, 1.47, 1.0)}


def bumpy(triangles):
    """The installed scene's image."""
    path = Path(tempfile.gettempdir()) / f"mi-speckle-bumpy-{triangles}.ply"
    bumpy_body(triangles).export(path)
    shape = {"type": "ply", "filename": str(path), "face_normals": True} | _inside(1.4, 0.5, 0.95, 0.8)
    integrator = {"type": "speckle_field", "wavelength": 0.000633, "samples": 60_000}
    sensor = {
        "type": "farfield",
        "fov": 0.1,
        "film": _film(256),
        "to_world": mi.ScalarTransform4f().rotate([0, 1, 0], 30),
    }
    return _scene(integrator, {"type": "planewave", "tilts": "0, 0.002"}, sensor, shape)


def drop():
    integrator = {"type": "speckle_cov", "wavelength": 0.0005, "entries": "diagonal", "samples": 30_000}
    sensor = {"type": "farfield", "directions": fibonacci_directions(480)}
    return _scene(integrator, {"type": "planewave"}, sensor, {"type": "sphere"} | _inside(1.33, 1.5, 0.95, 0.5))


def _inside(index, sigma_t, albedo, g):
    medium = {"type": "homogeneous", "sigma_t": sigma_t, "albedo": albedo, "phase": {"type": "hg", "g": g}}
    return {"bsdf": {"type": "dielectric", "int_ior": index, "ext_ior": 1.0}, "interior": medium}


def fibres(g=0.0, lags=7):
    """A transport length of 1 mm, and fibres out to 30 mm."""
    times = np.append(0, np.geomspace(1e-6, 1e-4, lags - 1))
    integrator = {"type": "speckle_cov", "wavelength": 0.000785, "times": times, "target_error": 0.02}
    sensor = {"type": "fiber", "points": [(x, 0, 0) for x in (10, 20, 30)], "radius": 1.0, "numerical_aperture": 1.0}
    sigma_t = 1 / (1 - g) + 0.01
    shape = {"type": "cube", "to_world": mi.ScalarTransform4f().translate([0, 0, 30]).scale([100, 100, 30])}
    shape |= _inside(1.4, sigma_t, 1 - 0.01 / sigma_t, g)
    shape["interior"]["phase"] = {"type": "moving", "diffusion": 1e-6, "phase": shape["interior"]["phase"]}
    return _scene(integrator, {"type": "gaussianbeam", "waist": 0.05}, sensor, shape)


def vessel(exposures=(0.01,)):
    """The contrast of 3.2 x 3.2 mm of tissue over a vessel."""
    tissue, blood = {"mu_a": 0.02, "mu_s": 10, "g": 0.9}, {"mu_a": 0.5, "mu_s": 15, "g": 0.9}
    grid = {"bounds": [(-4, -4, 0), (4, 4, 3)], "voxel_size": (0.04, 8, 0.04), "tissue": tissue, "blood": blood}
    shape = {"type": "cube", "to_world": mi.ScalarTransform4f().translate([0, 0, 1.5]).scale([4, 4, 1.5])}
    shape["bsdf"] = {"type": "dielectric", "int_ior": 1.4, "ext_ior": 1.0}
    shape["interior"] = mi_speckle.vessel_medium([(0, -5, 0.5), (0, 5, 0.5)], [(0, 1)], 0.25, 2.0, **grid)
    to_world = mi.ScalarTransform4f().rotate([0, 1, 0], 180).scale([1.6, 1.6, 1])
    sensor = {"type": "camera", "numerical_aperture": 0.3, "to_world": to_world, "film": _film(128)}
    integrator = {"type": "speckle_cov", "wavelength": 0.000785, "exposures": exposures}
    return _scene(integrator, {"type": "planewave"}, sensor, shape)


def _tissue(thickness, half_width=5.0):
    to_world = mi.ScalarTransform4f().translate([0, 0, thickness / 2]).scale([half_width, half_width, thickness / 2])
    return {"type": "cube", "to_world": to_world} | _inside(1.4, 10.0, 0.999, 0.9)


def matrix():
    """1,024 plane waves and 4,096 views, each a grain from the next."""
    step = 0.000532
    line = (np.arange(32) - 15.5) * step
    directions = np.stack([*np.meshgrid(line, line), np.ones((32, 32))], axis=-1).reshape(-1, 3)
    sensor = {"type": "farfield", "fov": np.degrees(64 * step), "film": _film(64)}
    integrator = {"type": "speckle_field", "wavelength": 0.000532}
    return _scene(integrator, {"type": "planewave", "directions": directions}, sensor, _slab())


def patterns(count=1000):
    """A modulator's pixels of 10 um lie on the near face."""
    phase = np.random.default_rng(0).uniform(0, 2 * np.pi, (count, 32, 32))
    to_world = mi.ScalarTransform4f().translate([0, 0, -0.5]).scale([0.16, 0.16, 1])
    emitter = {"type": "wavefront", "phase": phase, "spot": 0.5, "to_world": to_world}
    sensor = {"type": "farfield", "fov": 0.5, "film": _film(64)}
    return _scene({"type": "speckle_field", "wavelength": 0.000532}, emitter, sensor, _slab())


def objectives():
    """A focus on the far face of 0.2 mm of tissue, and a camera beyond it."""
    emitter = _objective(mi.ScalarTransform4f().translate([0, 0, 0.2 / 1.4]))
    sensor = _wide_camera(mi.ScalarTransform4f().translate([0, 0, 0.2]))
    return _scene({"type": "speckle_field", "wavelength": 0.000532}, emitter, sensor, _tissue(0.2))


def _objective(to_world):
    return {"type": "wavefront", "amplitude": np.ones((16, 16)), "numerical_aperture": 0.5, "to_world": to_world}


def _wide_camera(to_world):
    to_world = to_world.scale([0.016, 0.016, 1])
    return {"type": "camera", "numerical_aperture": 0.5, "to_world": to_world, "film": _film(128)}


def one_objective():
    """A focus 0.2 mm deep in tissue under a cover glass, seen from the same side."""
    focus = mi.ScalarTransform4f().translate([0, 0, -0.17 + 0.17 / 1.52 + 0.2 / 1.4])
    emitter, sensor = _objective(focus), _wide_camera(focus.rotate([0, 1, 0], 180))
    glass = {"type": "cube", "to_world": mi.ScalarTransform4f().translate([0, 0, 0.25]).scale([6, 6, 0.42])}
    glass["bsdf"] = {"type": "dielectric", "int_ior": 1.52, "ext_ior": 1.0}
    tissue = _tissue(0.5)
    tissue["bsdf"]["ext_ior"] = 1.52
    integrator = {"type": "speckle_field", "wavelength": 0.000532, "samples": 100_000}
    return _scene(integrator, emitter, sensor, tissue) | {"glass": glass}


def a_scan(wavelengths):
    integrator = {"type": "speckle_field", "wavelengths": 1 / np.linspace(1 / 0.00125, 1 / 0.00135, wavelengths)}
    emitter = {"type": "gaussianbeam", "waist": 0.01, "focus": "0 0 0.2"}
    return _scene(integrator | {"samples": 100_000}, emitter, {"type": "confocal"}, _tissue(1.0))


def angiography(shape=None, beams=128):
    """Two B-scans, 5 ms apart, of skin with a vessel of 0.1 mm."""
    skin, blood = {"mu_a": 0.1, "mu_s": 8, "g": 0.9}, {"mu_a": 0.5, "mu_s": 30, "g": 0.95}
    grid = {"bounds": [(-7, -7, -0.1), (7, 7, 2)], "voxel_size": (0.025, 14, 0.025), "tissue": skin, "blood": blood}
    shape = shape or _tissue(2.0, 7.0)
    shape["interior"] = mi_speckle.vessel_medium([(0.1, -8, 0.4), (0.1, 8, 0.4)], [(0, 1)], 0.05, 1.0, **grid)
    wavelengths = 1 / np.linspace(1 / 0.00127, 1 / 0.00133, 512)
    integrator = {"type": "speckle_field", "wavelengths": wavelengths, "times": [0, 0.005]}
    emitter = {"type": "gaussianbeam", "waist": 0.01, "focus": [(x, 0, 0.3) for x in np.linspace(-0.64, 0.64, beams)]}
    return _scene(integrator, emitter, {"type": "confocal"}, shape)


def finger():
    """The same through a smooth mesh with a radius of 7 mm."""
    cylinder = {"type": "cylinder", "radius": 7.0, "p0": [0, -7, 7], "p1": [0, 7, 7]}
    return angiography(cylinder | _inside(1.4, 1.0, 1.0, 0.0))


def _mounted_brain():
    """0.5 mm of brain between a cover glass of 0.17 mm and a slide of 1 mm."""
    glass = {"type": "cube", "to_world": mi.ScalarTransform4f().translate([0, 0, 0.665]).scale([6, 6, 0.835])}
    brain = _tissue(0.5) | _inside(1.37, 15.0, 0.999, 0.92)
    brain["bsdf"]["ext_ior"] = 1.52
    return {"shape": brain, "glass": glass | {"bsdf": {"type": "dielectric", "int_ior": 1.52, "ext_ior": 1.0}}}


def _microscope(depth, looks_down):
    """64 x 64 pixels at a numerical aperture of 0.4, focused at a depth in the brain."""
    nominal = -0.17 + 0.17 / 1.52 + depth / 1.37 if looks_down else 1.5 - 1 / 1.52 - (0.5 - depth) / 1.37
    to_world = mi.ScalarTransform4f().translate([0, 0, nominal]).rotate([0, 1, 0], 180 * looks_down)
    return {"type": "camera", "numerical_aperture": 0.4, "to_world": to_world.scale([0.01, 0.01, 1]), "film": _film(64)}


def _pupil(depth, **images):
    focus = mi.ScalarTransform4f().translate([0, 0, -0.17 + 0.17 / 1.52 + depth / 1.37])
    return {"type": "wavefront", "numerical_aperture": 0.3, "to_world": focus} | images


def focusing_through_brain():
    """The matrix from a pupil of 16 x 16 pixels to a camera on the far face."""
    integrator = {"type": "speckle_field", "wavelength": 0.000532}
    return _scene(integrator, _pupil(0.5, width=16), _microscope(0.5, False), None) | _mounted_brain()


def bead():
    """A point source 0.2 mm deep, which stands for a fluorescent bead, seen through the cover glass."""
    emitter = {"type": "point", "position": [0, 0, 0.2]}
    integrator = {"type": "speckle_field", "wavelength": 0.000532}
    return _scene(integrator, emitter, _microscope(0.2, True), None) | _mounted_brain()


def digits(shape, count=10_000):
    """Images of 28 x 28 pixels of 20 um, 2 mm before a diffuser, and the far field behind it."""
    images = np.random.default_rng(0).random((count, 28, 28), np.float32)
    to_world = mi.ScalarTransform4f().translate([0, 0, -2]).scale([0.28, 0.28, 1])
    emitter, sensor = {"type": "wavefront", "amplitude": images, "to_world": to_world}, {"type": "farfield", "fov": 3.0}
    integrator = {"type": "speckle_field", "wavelength": 0.000532, "compute_mean": False}
    return _scene(integrator, emitter, sensor | {"film": _film(128)}, shape)


def ground_glass():
    shape = {"type": "cube", "to_world": mi.ScalarTransform4f().translate([0, 0, 0.05]).scale([5, 5, 0.05])}
    return shape | {"bsdf": {"type": "roughdielectric", "int_ior": 1.5, "ext_ior": 1.0, "alpha": 0.2}}


WORKLOADS = {
    "A": square,
    "B": lambda: memory_curve(_slab()),
    "B-glass": lambda: memory_curve(_slab(1.4)),
    "B-grid": lambda: memory_curve(lumpy_slab(), error=0.02),
    "C": lambda: images(1024),
    "C-glass": lambda: images(1024, index=1.4),
    "D": lambda: images(512, tilts=11),
    "E": near_image,
    "E-512": lambda: near_image(512, 200_000),
    "F": lambda: movie({"type": "farfield", "fov": 0.05}),
    "F-1e6": lambda: movie({"type": "farfield", "fov": 0.05}, samples=1_000_000),
    "F-camera": lambda: movie(_camera()),
    "F-camera-local": lambda: movie(_camera(), method="local"),
    "F-camera-loose": lambda: movie(_camera(), tolerance=0.1),
    "G": focused_beams,
    "H": tube,
    "I": lambda: bumpy(5000),
    "I-50k": lambda: bumpy(50_000),
    "I-500k": lambda: bumpy(500_000),
    "J": drop,
    "K": fibres,
    "K-forward": lambda: fibres(g=0.9),
    "K-2-lags": lambda: fibres(lags=2),
    "K-100-lags": lambda: fibres(lags=100),
    "L": vessel,
    "L-10-exposures": lambda: vessel(np.geomspace(3e-4, 0.01, 10)),
    "M": matrix,
    "N": patterns,
    "O": objectives,
    "O-back": one_objective,
    "P": lambda: a_scan(1024),
    "P-2": lambda: a_scan(2),
    "Q": lambda: memory_curve(lumpy_slab(64)),
    "R": focusing_through_brain,
    "S": bead,
    "T": angiography,
    "T-finger": finger,
    "U": lambda: digits(ground_glass()),
    "U-film": lambda: digits(_tissue(0.1) | _inside(1.0, 30.0, 1.0, 0.9) | {"bsdf": {"type": "null"}}),
    "C-x10": lambda: images(1024, samples=10_000_000),
    "C-4096": lambda: images(4096),
}
