"""Fibres on layers of tissue. Lengths are in millimetres, and times in seconds."""

import json

import numpy as np

from helpers import DATA, assert_agrees, beam, box, load, medium, moving
from mi_speckle import analysis

# By analog photons in a tracer of its own, which agrees with adding-doubling to 0.001.
CASES = json.loads((DATA / "fibres.json").read_text())
PENCIL = beam(0.05, irradiance=2 / np.pi / 0.05**2)  # of power 1


def fibres(points, radius=1.0, aperture=1.0, kind="fiber", **more):
    return {"type": kind, "points": np.array(points, float), "radius": radius, "numerical_aperture": aperture} | more


def tissue(sigma_s=1.0, sigma_a=0.01, g=0.0, **motion):
    phase = {"type": "hg", "g": float(g)}
    return medium(sigma_s + sigma_a, sigma_s / (sigma_s + sigma_a), phase=moving(phase, **motion) if motion else phase)


def layer(inside, top=0.0, bottom=60.0, index=1.4):
    return box((100, 100, (bottom - top) / 2), inside, centre=(0, 0, (top + bottom) / 2), index=index)


def load_case(case, shapes=None):
    parts = zip(
        [0, *case["bottoms"]], *(case[key] for key in ("bottoms", "sigma_s", "sigma_a", "g", "diffusion")), strict=False
    )
    shapes = shapes or [layer(tissue(*optics, diffusion=d), top, bottom) for top, bottom, *optics, d in parts]
    sensor = fibres([(x, 0, 0) for x in case["separations"]], case["radius"], case["numerical_aperture"])
    return load(
        shapes, PENCIL, sensor, wavelength=case["wavelength"], times=case["times"], gates=case["optical_path_edges"]
    )


def assert_meets(result, case):
    expected = {key: np.array([fibre[key] for fibre in case["fibres"]]) for key in case["fibres"][0]}
    found = result.isel(source=0)
    assert_agrees(found["variance"], found["variance_stderr"], expected["power"], expected["power_relative_error"] / 2)
    assert np.abs(analysis.g1(result)[0] - expected["g1"]).max() < 0.01
    assert np.abs(found["gated_variance"] / found["variance"] - expected["gate_share"]).max() < 0.02
    gated = (found["gated_temporal_covariance"] / found["gated_variance"]).transpose("view", "gate", "time")
    assert np.abs(gated.values - expected["gated_g1"])[expected["gate_share"] > 0.02].max() < 0.02


def nearest(case, count):
    return case | {"separations": case["separations"][:count], "fibres": case["fibres"][:count]}
