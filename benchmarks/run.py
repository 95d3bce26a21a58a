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
import warnings

import mitsuba as mi
import numpy as np
from scipy.linalg.blas import cherk

import mi_speckle
from mi_speckle import tuning
from mi_speckle.backend import select_variant
from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.rendering import prepare
from unguided import unguided
from workloads import WORKLOADS

COMPARISONS = {
    "A": ["direct", "uniform", "cherk", "one core"],
    "B": ["direct", "uniform"],
    "C": ["direct", "uniform", "one core"],
    "C-x10": ["one core"],
    "K": ["unguided"],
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


def bare_product(scene):
    """BLAS alone, on as many rows as the render has terms."""
    problem, _ = prepare(scene)
    chunks = calibrate(problem).approach.estimator(problem).pilot_terms(range(problem.settings.samples), seed=0)
    rows = sum(len(terms.rows.later) + len(terms.rows.singles) for terms in chunks)
    block = np.ones((problem.pair_count, 2000), np.complex64, order="F")
    total = cherk(1.0, block)
    began = time.perf_counter()
    for _ in range(10):
        cherk(1.0, block, beta=1.0, c=total, overwrite_c=True)
    return {"seconds": (time.perf_counter() - began) * rows / 20_000}


def measure(name, variation):
    warnings.simplefilter("ignore", mi_speckle.SpeckleWarning)
    select_variant()
    description = WORKLOADS[name]()
    integrator = description["integrator"]
    if variation == "direct":
        integrator["method"] = "direct"
    if variation == "uniform":
        tuning.DEFENSIVE_SHARE = 1.0
    scene = mi.load_dict(description)
    if variation == "unguided":
        return unguided(scene)
    if variation == "cherk":
        return bare_product(scene)
    if variation == "direct" and integrator["type"] == "speckle_field":
        # Far too slow to run in full: extend the line through two short runs.
        timed(scene, samples=32)
        short, long = (timed(scene, samples=samples)[0] for samples in (32, 96))
        return {"seconds": short + (long - short) / 64 * (integrator["samples"] - 32), "note": "extrapolated"}
    timed(scene, samples=2000 if name != "E" else 200)  # start-up: compiles the kernels
    seconds, result = timed(scene)
    if seconds < 10:
        seconds = float(np.median([seconds, *(timed(scene)[0] for _ in range(4))]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return {
        "seconds": seconds,
        "walks": result.attrs["samples"],
        "error": error_of(result),
        "GiB": peak,
        "note": result.attrs["method"],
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
