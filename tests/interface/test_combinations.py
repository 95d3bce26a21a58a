"""Bodies, sources, sensors and settings, drawn at random. Whatever has a physical meaning must render."""

import itertools
import warnings

import numpy as np
import pytest
from mi_speckle.scenes.bumpy import bumpy_body

import mi_speckle
from helpers import beam, body, box, camera, far, lamp, load, medium, mesh, moving, near, ring, sphere, transform, waves
from mi_speckle import SpeckleWarning
from tissues import fibres

# Lengths are in millimetres. Every body has its near face at about z = -1.
INSIDE = medium(2.0, 0.9, phase=moving({"type": "hg", "g": 0.6}, diffusion=1e-8))
ROUGH = {"bsdf": {"type": "roughdielectric", "int_ior": 1.4, "ext_ior": 1.0, "alpha": 0.2}}
LABELS = {"type": "labelvolume", "mu_a": 0.2, "mu_s_reduced": 1.0, "diffusion": 1e-8}
LABELS |= {"labels": (np.linalg.norm(np.indices((16, 16, 16)) - 7.5, axis=0) < 7).astype(int)}
LABELS |= {"to_world": transform().scale(1 / 7).translate([-8, -8, -8]), "bsdf": body(None, 1.4)["bsdf"]}


def lump(folder, is_smooth):
    shape = bumpy_body(2000)
    vertices = shape.vertices / np.linalg.norm(shape.vertices, axis=1).mean()
    return mesh(folder / "lump.obj", vertices, shape.faces, INSIDE, face_normals=not is_smooth, index=1.4)


BODIES = {
    "matched": lambda _: box((1, 1, 1), INSIDE),
    "flat": lambda _: box((2, 2, 1), INSIDE, index=1.4),
    "sphere": lambda _: sphere(1.0, INSIDE, index=1.4),
    "cylinder": lambda _: body(INSIDE, 1.4, type="cylinder", radius=1.0, p0=[0, -2, 0], p1=[0, 2, 0]),
    "smooth mesh": lambda folder: lump(folder, True),
    "facets": lambda folder: lump(folder, False),
    "labels": lambda _: LABELS,
    "rough": lambda _: box((2, 2, 1), INSIDE) | ROUGH,
}
FOCUS = (0.03, 0.02, -0.9)
PLANE = {"type": "wavefront", "to_world": transform().translate(list(FOCUS)).scale([0.02, 0.02, 1])}
PUPIL = {"type": "wavefront", "numerical_aperture": 0.1, "to_world": transform().translate(list(FOCUS))}
SOURCES = {
    "wave": waves(),
    "point": lamp((0, 0, -3)),
    "beam": beam(0.01, FOCUS),
    "tight": beam(0.0007, FOCUS),
    "image": PLANE | {"phase": np.arange(9.0).reshape(3, 3)},
    "pixels": PLANE | {"width": 3},
    "pupil": PUPIL | {"amplitude": np.ones((4, 4))},
    "fibre": fibres([(0, 0, -1.5)], 0.05, 0.2, kind="fibersource", direction=[0, 0, 1]),
}
SENSORS = {
    "far": far(ring([20, 170])),
    "near": near([(0.5, 0, -4), (0, 0, 4)]),
    "camera": camera(0.02, 0.05, 4, centre=(0, 0, -0.9), degrees=180),
    "confocal": {"type": "confocal"},
    "fibre": fibres([(0.4, 0, -1)], 0.3),
}
FEATURES = {
    "plain": {},
    "times": {"times": "0 1"},
    "wavelengths": {"wavelength": None, "wavelengths": np.linspace(0.0005, 0.000501, 9)},
    "both": {"wavelength": None, "wavelengths": np.linspace(0.0005, 0.000501, 9), "times": "0 1"},
    "gates": {"gates": "-5 3 20"},
}
INTEGRATORS = ["speckle_cov", "speckle_field"]


def has_meaning(_, source, sensor, integrator, feature):
    """A fibre has no single field and no single mode of its own, and gates belong to mean powers."""
    is_field = integrator == "speckle_field"
    return not ((is_field and (sensor == "fibre" or feature == "gates")) or (source, sensor) == ("fibre", "confocal"))


def drawn(count, seed):
    every = [own for own in itertools.product(BODIES, SOURCES, SENSORS, INTEGRATORS, FEATURES) if has_meaning(*own)]
    return [every[row] for row in np.random.default_rng(seed).choice(len(every), count, replace=False)]


def rendered(combination, folder):
    shape, source, sensor, integrator, feature = combination
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpeckleWarning)  # so few walks are undersampled
        scene = load(BODIES[shape](folder), SOURCES[source], SENSORS[sensor], integrator, **FEATURES[feature])
        return mi_speckle.render(scene, samples=64, time_limit=2)


@pytest.mark.slow
@pytest.mark.parametrize("combination", drawn(12, seed=0), ids="-".join)
def test_every_combination_with_a_meaning_renders(combination, tmp_path):
    result = rendered(combination, tmp_path)
    assert np.isfinite(result["field" if "field" in result else "variance"]).all()
