"""The scenes of the files in tests/data/released.

Two releases call themselves 0.1.0. The first (commit 9edba18) wrote the files in that folder, and the second (commit
b7c6fca) those in its folder b7c6fca. Checkpoints were stopped part-way; the results beside them are whole.
"""

import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from helpers import box, camera, far, image, load, medium, moving, ring, sphere, transform, waves
from tissues import fibres, layer, tissue


def cube(**settings):
    return load(box((1, 1, 1), medium(2.0)), waves(), far(ring([0, 0.01, 90])), **{"samples": 4000} | settings)


def layers(**settings):
    """The first release took these shapes in another order than this one does."""
    shapes = [
        box((2, 2, 0.25), medium(sigma_t), centre=(0, 0, z)) for sigma_t, z in ((1.0, 0.5), (3.0, 0), (1.0, -0.5))
    ]
    mask = {
        "type": "rectangle",
        "bsdf": {"type": "diffuse", "reflectance": 0.0},
        "to_world": transform().translate([0, 0, -2]),
    }
    return load([*shapes, mask], waves(), far(ring([20, 160])), **{"samples": 4000} | settings)


def picture():
    return load(box((1, 1, 1), medium(2.0)), waves(), image(0.1, 12), integrator="speckle_field", samples=4000)


def drop():
    """This release would choose photons."""
    return load(sphere(1.0, medium(1.5, 0.95, 0.5), index=1.33), waves(), far(ring([60])), samples=4000)


PART_WAY = {"layers": layers, "picture": picture, "drop": drop}


def gated_fibres():
    source = fibres([(0, 0, 0)], 0.1, 0.22, "fibersource")
    frames = {"times": "0 1e-5 1e-4", "gates": "0 20 50 150", "exposures": "1e-4 1e-3"}
    inside = tissue(diffusion=1e-6)
    return load(layer(inside), source, fibres([(3, 0, 0), (6, 0, 0)]), wavelength=0.000785, samples=4000, **frames)


def _flowing_block():
    return box((2, 2, 0.5), medium(3.0, 0.9, phase=moving(diffusion=1e-6, velocity=(0.2, 0, 0))), index=1.4)


def exposed_pixels():
    sensor = camera(0.3, 1.0, 3, 2, centre=(0, 0, -0.5), degrees=180)
    return load(_flowing_block(), waves(), sensor, wavelength=0.000785, exposures="1e-3 1e-2", samples=4000)


def local_movie():
    sensor = camera(0.3, 1.0, 4, centre=(0, 0, -0.5), degrees=180)
    frames = {"times": "0 1e-4 2e-4", "method": "local"}
    return load(_flowing_block(), waves(), sensor, "speckle_field", wavelength=0.000785, samples=4000, **frames)


def modulator():
    """Its pictures enter its fingerprint."""
    levels = np.arange(1, 17).reshape(4, 4) * 3719
    with tempfile.TemporaryDirectory() as folder:
        files = {"filename": str(Path(folder, "16 bits.tif")), "phase_filename": str(Path(folder, "8 bits.png"))}
        Image.fromarray(levels.astype(np.uint16)).save(files["filename"])
        Image.fromarray(levels.astype(np.uint8)).save(files["phase_filename"])
        source = {"type": "wavefront", "to_world": transform().translate([0, 0, -1]).scale([0.05, 0.05, 1])} | files
        return load(box((5, 5, 0.1), medium(5.0)), source, far(ring([5, 20])), samples=4000)


SECOND_RELEASE = {scene.__name__: scene for scene in (gated_fibres, exposed_pixels, local_movie, modulator)}
