"""A seed's result for every kind of scene. After a change that is meant to alter them, run this file to store anew."""

import warnings
from pathlib import Path

import mitsuba as mi
import numpy as np
import pytest

import conftest  # noqa: F401  (sets the variant when this file is run)
import mi_speckle
from helpers import DATA, beam, box, camera, far, lamp, load, medium, moving, near, ring, slab, sphere, waves

STORE = DATA / "stored_outputs.npz"
BLOCK = box((1, 0.8, 0.6), medium(2.5, 0.9, phase=moving({"type": "hg", "g": 0.4}, diffusion=1e-9)), index=1.4)
DROP = sphere(1.0, medium(1.5, 0.95, 0.5), index=1.33)
GROUND = {"bsdf": {"type": "roughdielectric", "int_ior": 1.5, "ext_ior": 1.0, "alpha": 0.3}}
PHOTONS = {"method": "photons", "tolerance": 0.05}

SCENES = {
    path.stem: lambda path=path: mi.load_file(str(path))
    for path in Path(mi_speckle.scene_path("slab")).parent.glob("*.xml")
} | {
    "curved legs": lambda: load(DROP, waves(), far(ring([40, 40.01])), method="legs"),
    "points": lambda: load(BLOCK, lamp((0, 0, -2)), near([(0, 0.1, 0.2), (0, 0, 2)])),
    "mixed sources": lambda: load(slab(medium(4.0)), [waves(), beam(0.01), lamp((0, 0, -1))], far(ring([10]))),
    "beam and camera": lambda: load(BLOCK, beam(0.2), camera(0.01, 0.03, 2, 1), dimension=2, times="0 1"),
    "camera by photons": lambda: load(DROP, beam(0.2), camera(0.01, 0.1, 8), integrator="speckle_field", **PHOTONS),
    "points by photons": lambda: load(DROP, waves(), near([(0, 0, 0.2), (0, 0, -9)]), **PHOTONS),
    "ground glass": lambda: load(slab(None, 5) | GROUND, beam(0.5), far(ring([10, 180])), **PHOTONS),
}


def outputs(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mi_speckle.SpeckleWarning)
        result = mi_speckle.render(SCENES[name](), samples=300, seed=7)
    kept = [key for key in result if key in ("field", "mean") or key.endswith("ariance")]
    return {f"{name}/{key}": result[key].values.ravel()[:: 1 + result[key].size // 64] for key in kept}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(SCENES))
def test_a_seed_gives_the_stored_result(name):
    """300 walks leave a noise of 10% or more. Another processor rounds a few of them onto other ways."""
    with np.load(STORE) as stored:
        for key, values in outputs(name).items():
            np.testing.assert_allclose(values, stored[key], atol=0.02 * np.abs(np.nan_to_num(stored[key])).max())


if __name__ == "__main__":
    np.savez_compressed(STORE, **{key: values for name in SCENES for key, values in outputs(name).items()})
