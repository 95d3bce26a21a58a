"""A small scene of every kind. They use the public interface alone, so that any release can render them."""

from pathlib import Path

import mitsuba as mi
import numpy as np

import mi_speckle
from helpers import (
    beam,
    blend,
    box,
    camera,
    far,
    image,
    lamp,
    load,
    medium,
    moving,
    near,
    ring,
    slab,
    sphere,
    transform,
    waves,
)
from tissues import PENCIL, fibres, layer, tissue

BLOCK = box((1, 0.8, 0.6), medium(2.5, 0.9, phase=moving({"type": "hg", "g": 0.4}, diffusion=1e-9)), index=1.4)
DROP = sphere(1.0, medium(1.5, 0.95, 0.5), index=1.33)
GROUND = {"bsdf": {"type": "roughdielectric", "int_ior": 1.5, "ext_ior": 1.0, "alpha": 0.3}}
PHOTONS = {"method": "photons", "tolerance": 0.05}

STORED = {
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

FLOWING = box((1, 0.8, 0.6), medium(2.5, 0.9, phase=moving(diffusion=1e-9, velocity=(1e-4, 0, 0))), index=1.4)
BOILING = sphere(1.0, medium(1.5, 0.95, phase=moving(diffusion=1e-9, velocity=(1e-4, 0, 0))), index=1.33)
GEL = {"lags": [1e-6, 1e-3, 1], "msd": [1e-11, 1e-9, 1e-8]}
FIELD, FRAMES = (
    {"integrator": "speckle_field"},
    {"times": "0 1", "wavelength": None, "wavelengths": "0.0005 0.00050001"},
)
BAND = {"wavelength": None, "wavelengths": 1 / np.linspace(1 / 0.00125, 1 / 0.00126, 12)}
MODULATOR = {"type": "wavefront", "to_world": transform().scale([0.02, 0.02, 1])}
PATTERNS = MODULATOR | {"phase": np.random.default_rng(0).uniform(0, 6, (2, 4, 4))}
LABELS = {"type": "labelvolume", "labels": 1 + np.indices((24, 24, 12))[2] // 6, "mu_a": 0.02, "mu_s_reduced": [1, 2]}
LABELS |= {"diffusion": [1e-6, 4e-6], "bsdf": {"type": "dielectric", "int_ior": 1.4, "ext_ior": 1.0}}
TIPS = fibres([(8, 12, 0)], kind="fibersource"), fibres([(12, 12, 0)], 2.0)

SCENES = STORED | {
    "wavefront": lambda: load(slab(medium(3.0), 4), PATTERNS, far(ring([0, 5])), **FIELD),
    "wavefront covariance": lambda: load(slab(medium(3.0), 4, index=1.4), PATTERNS, far(ring([3]))),
    "matrix": lambda: load(
        slab(medium(3.0), 4), waves(ring(np.arange(64) / 50)), image(1.0, 32), compute_mean=False, **FIELD
    ),
    "confocal": lambda: load(FLOWING, beam(0.02), {"type": "confocal"}, gates=[-2, 0, 2], times="0 1"),
    "a-scan": lambda: load(BLOCK, beam(0.02), {"type": "confocal"}, **FIELD, **BAND),
    "movie": lambda: load(FLOWING, waves(), far(ring([20, 180])), **FIELD, **FRAMES),
    "frames by photons": lambda: load(BOILING, waves(), far(ring([20, 180])), **FRAMES, **PHOTONS),
    "movie by photons": lambda: load(BOILING, waves(), far(ring([20, 180])), **FIELD, **FRAMES, **PHOTONS),
    "guided legs": lambda: load(
        layer(tissue(1, 0.05, diffusion=1e-6), index=1.0),
        beam(0.2),
        near([(9, 0, -1)]),
        times="0 1e-5",
        gates=[0, 30, 90],
    ),
    "local": lambda: load(FLOWING, waves(), camera(0.01, 0.3, 8), method="local", times="0 1 2", **FIELD),
    "exposures": lambda: load(FLOWING, waves(), camera(0.2, 0.5, 2), exposures=[1, 10]),
    "rough tissue": lambda: load(
        layer(tissue(diffusion=1e-6)) | GROUND, PENCIL, fibres([(3, 0, 0)], 2.0), times="0 1e-5"
    ),
    "gel": lambda: load(box((1, 1, 1), medium(2.0, phase=moving(**GEL))), waves(), far(ring([30])), times="0 0.1"),
    "gel and liquid": lambda: load(
        layer(medium(1.0, 0.9, phase=blend(0.5, moving(**GEL), moving(diffusion=1e-7)))),
        PENCIL,
        fibres([(2, 0, 0)], 2.0),
        times="0 0.01",
    ),
    "labels": lambda: load(LABELS, *TIPS, times="0 1e-5", wavelength=None, wavelengths="0.0005 0.000500001"),
}

# Each scene's parameters.
DIFFERENTIATED = {
    "movie by legs": (
        lambda: load(FLOWING, waves(), far(ring([20, 180])), times="0 1"),
        ["sigma_s", "diffusion", "speed"],
    ),
    "frames by photons": (SCENES["frames by photons"], ["sigma_s", "diffusion"]),
    "exposures": (SCENES["exposures"], ["albedo", "speed"]),
    "fibres": (
        lambda: load(
            layer(tissue(diffusion=1e-6)), PENCIL, fibres([(5, 0, 0)], 2.0), times="0 1e-5", gates=[0, 30, 90]
        ),
        ["sigma_a", "g", "diffusion"],
    ),
}
