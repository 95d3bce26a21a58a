"""Workload K without guiding: by MCX (pip install pmcxcl) if OpenCL runs here, or else by analog photons."""

import ctypes
import sys
import time

import numpy as np

import mi_speckle
from mi_speckle import tuning

PHOTONS = 2_000_000
SEPARATIONS, RADIUS, SIGMA_A = np.array([10, 20, 30]), 1.0, 0.01


def unguided(scene):
    try:
        if sys.platform == "linux":  # its wheel has a C++ library of its own, under which PoCL builds no kernel
            ctypes.CDLL("libstdc++.so.6", ctypes.RTLD_GLOBAL)
        import pmcxcl

        pmcxcl.gpuinfo()[0]
    except (ImportError, OSError, IndexError, RuntimeError):
        return analog_photons(scene)
    return mcx(pmcxcl)


def analog_photons(scene):
    """No walk may split, and an importance that is never low spares them all the roulette."""
    tuning.MOST_SPLITTING_STEPS, tuning.LEAST_IMPORTANCE = 0, 1.0
    mi_speckle.render(scene, samples=1000, progress=False)
    began = time.perf_counter()
    result = mi_speckle.render(scene, samples=10 * PHOTONS, progress=False)
    return row(began, 10 * PHOTONS, float((result["variance_stderr"] / result["variance"]).max()), "analog photons")


def mcx(pmcxcl):
    """Few photons reach a fibre in minutes, so its error is scaled from those in the ring through it."""
    settings = {
        "vol": np.ones((200, 200, 60), np.uint8),
        "prop": [[0, 0, 1, 1], [SIGMA_A, 1, 0, 1.4]],
        "srcpos": [100, 100, 0],
        "srcdir": [0, 0, 1],
        "detpos": [[100, 100, 0, 32]],
        "issrcfrom0": 1,
        "tstart": 0,
        "tend": 5e-9,
        "tstep": 5e-9,
        "issave2pt": 0,
        "savedetflag": "px",
        "maxdetphoton": PHOTONS,
    }
    pmcxcl.run(settings | {"nphoton": 1000})
    began = time.perf_counter()
    path, x, y, _ = pmcxcl.run(settings | {"nphoton": PHOTONS})["detp"]
    weights = np.exp(-SIGMA_A * path)[np.abs(np.hypot(x - 100, y - 100) - SEPARATIONS[-1]) < RADIUS]
    share = RADIUS / (4 * SEPARATIONS[-1])
    return row(began, PHOTONS, float(np.sqrt((weights**2).sum() / share) / weights.sum()), "MCX")


def row(began, photons, error, note):
    return {"seconds": time.perf_counter() - began, "walks": photons, "error": error, "GiB": np.nan, "note": note}
