"""Times the workloads, each in a process of its own, beside their slower alternatives.

python benchmarks/run.py [WORKLOAD ...] [--quick]
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import timeit
import warnings

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.linalg.blas import cherk

import mi_speckle
from mi_speckle import tuning
from mi_speckle.backend import select_variant
from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.calibration.selection import estimator_of
from mi_speckle.rendering import prepare
from unguided import unguided
from workloads import WORKLOADS, a_scan

COMPARISONS = {
    "A": ["direct", "uniform", "cherk", "one core"],
    "B": ["direct", "uniform"],
    "C": ["direct", "uniform", "one core"],
    "C-x10": ["one core"],
    "E-512": ["direct"],
    "K": ["unguided"],
    "M": ["plain sum", "gemm"],
    "N": ["plain sum", "gemm"],
    "O": ["direct"],
    "P": ["traced"],
    "Q": ["gradient"],
}


def timed(scene, **options):
    began = time.perf_counter()
    result = mi_speckle.render(scene, progress=False, **options)
    return time.perf_counter() - began, result


def error_of(result):
    if "contrast" in result:
        return float(np.sqrt(np.square(result["contrast_stderr"][..., -1]).mean()))
    if "field" in result:
        return float(result["effective_terms"].min()) ** -0.5
    return float((result["variance_stderr"] / result["variance"]).max())


def spread_of(result):
    """Against Marchenko and Pastur's."""
    matrix = mi_speckle.analysis.transmission_matrix(result)
    return np.var(mi_speckle.analysis.singular_values(matrix) ** 2) * max(matrix.shape) / min(matrix.shape)


def bare_product(scene):
    """BLAS alone, on as many rows as the render has terms."""
    problem, _ = prepare(scene)
    chunks = estimator_of(problem, calibrate(problem).approach).pilot_terms(range(problem.settings.samples), seed=0)
    rows = sum(len(terms.rows.later) + len(terms.rows.singles) for terms in chunks)
    block = np.ones((problem.pair_count, 2000), np.complex64, order="F")
    total = cherk(1.0, block)
    began = time.perf_counter()
    for _ in range(10):
        cherk(1.0, block, beta=1.0, c=total, overwrite_c=True)
    return {"seconds": (time.perf_counter() - began) * rows / 20_000}


def bare_matrix_product(scene):
    """BLAS alone, on the two parts of each walk that has any."""
    problem, _ = prepare(scene)
    plan, inner = calibrate(problem), problem.before_optics
    chunks = estimator_of(problem, plan.approach).pilot_terms(range(2000), views=1)
    parts = 2 * len(np.unique(np.concatenate([terms.rows.walk[terms.rows.later] for terms in chunks])))
    left, right = (np.ones((parts, len(ends)), np.complex64) for ends in (inner.sources, inner.views))
    seconds = min(timeit.repeat(lambda: left.T @ right, number=1, repeat=3))
    return {"seconds": seconds * plan.batches.samples / 2000}


def extrapolated(seconds_for, short, whole):
    """For what is far too slow to run in full: the line through a short run and one that takes twice as long."""
    seconds_for(short)
    first, long = seconds_for(short), 5 * short
    while (second := seconds_for(long)) < 2 * first and long < whole:
        long *= 4
    return {"seconds": first + (second - first) / (long - short) * (whole - short), "note": "extrapolated"}


def gradient(scene):
    """A render, and the derivatives of its sum by every voxel of its grids."""
    parameters = mi.traverse(scene)
    for key in (key for key in parameters.keys() if key.endswith(".data")):  # noqa: SIM118
        dr.enable_grad(parameters[key])

    def run():
        dr.backward(dr.sum(mi.render(scene, parameters), axis=None))

    return {"seconds": min(timeit.repeat(run, number=1, repeat=3))}


def measure(name, variation):
    warnings.simplefilter("ignore", mi_speckle.SpeckleWarning)
    select_variant()
    description = WORKLOADS[name]()
    integrator = description["integrator"]
    if variation == "direct":
        integrator["method"] = "direct"
    if variation == "plain sum":
        integrator["compute_mean"], tuning.PAIRS_OF_A_LARGE_MATRIX = False, np.inf
    if variation == "uniform":
        tuning.DEFENSIVE_SHARE = 1.0
    scene = mi.load_dict(description)
    if variation == "unguided":
        return unguided(scene)
    if variation == "cherk":
        return bare_product(scene)
    if variation == "gemm":
        return bare_matrix_product(scene)
    if variation == "gradient":
        return gradient(scene)
    if variation == "traced":
        tuning.MOST_TRACED_WAVELENGTHS = np.inf
        return extrapolated(lambda count: timed(mi.load_dict(a_scan(count)))[0], 2, len(integrator["wavelengths"]))
    if variation in ("direct", "plain sum") and integrator["type"] == "speckle_field":
        walks = integrator.get("samples") or calibrate(prepare(scene)[0]).batches.samples
        return extrapolated(lambda samples: timed(scene, samples=samples)[0], 32, walks)
    timed(scene, samples=2000)  # start-up: compiles the kernels
    seconds, result = timed(scene)
    if seconds < 10:
        seconds = float(np.median([seconds, *(timed(scene)[0] for _ in range(4))]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return {
        "seconds": seconds,
        "walks": result.attrs["samples"],
        "error": error_of(result),
        "GiB": peak,
        "note": f"eigenvalue variance x {spread_of(result):.2f}" if name == "M" else result.attrs["method"],
    }


def in_subprocess(name, variation):
    one_core = variation == "one core"
    run = subprocess.run(
        [sys.executable, __file__, name, "--measure", variation],
        stdout=subprocess.PIPE,
        check=True,
        preexec_fn=(lambda: os.sched_setaffinity(0, {0})) if one_core else None,
    )
    return json.loads(run.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"of {', '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="leave out the comparisons")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.workloads[0], arguments.measure)))
        return
    print(
        f"{'workload':<22}{'seconds':>10}{'walks':>12}{'error':>8}{'GiB':>6}{'x time':>10}{'x time at equal error':>23}"
    )
    for name in arguments.workloads or WORKLOADS:
        others = COMPARISONS.get(name, ["direct"] if name in ("B-glass", "C-glass", "D", "E") else [])
        base = in_subprocess(name, "default")
        for variation in ["default", *([] if arguments.quick else others)]:
            row = base if variation == "default" else in_subprocess(name, variation)
            ratio = row["seconds"] / base["seconds"]
            line = f"{name if row is base else '  ' + variation:<22}{row['seconds']:>10.2f}"
            if "error" in row:
                line += f"{row['walks']:>12,}{row['error']:>8.2%}{row['GiB']:>6.2f}{ratio:>10.2f}"
                line += f"{ratio * (row['error'] / base['error']) ** 2:>23.2f}"
            else:
                line += f"{ratio:>36.2f}{'':>23}"
            print(line, row.get("note", ""), flush=True)


if __name__ == "__main__":
    main()
