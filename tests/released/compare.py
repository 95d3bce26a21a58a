"""Compares the results of fixed seeds with those of another commit, on this machine and to the digit.

python tests/released/compare.py BASE [NAME ...] [--rounding 1e-5]

Use it for a change that should leave the numerics as they are. It exits with 1 if any result differs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

TESTS = Path(__file__).resolve().parents[1]
ROOT = TESTS.parent
OPTIONS = {"samples": 300, "seed": 7, "progress": False}
UNCOMPARED = ("package_version",)


def render_into(folder, words):
    """With whichever mi_speckle comes first on the path. A result that is in the folder already is kept."""
    import conftest  # noqa: F401  (sets the variant)
    import mi_speckle
    from seeded_scenes import DIFFERENTIATED, SCENES

    jobs = {name: (mi_speckle.render, scene) for name, scene in SCENES.items()}
    jobs |= {f"derivatives of {name}": (mi_speckle.derivatives, *parts) for name, parts in DIFFERENTIATED.items()}
    warnings.simplefilter("ignore", mi_speckle.SpeckleWarning)
    for name, (function, scene, *arguments) in jobs.items():
        if (not words or any(word in name for word in words)) and not (folder / f"{name}.npz").exists():
            result = function(scene(), *arguments, **OPTIONS)
            layout = {key: result[key].dims for key in result.variables}
            attributes = {key: str(value) for key, value in result.attrs.items() if key not in UNCOMPARED}
            arrays = {key: result[key].values for key in result.variables}
            np.savez(
                folder / f"{name}.npz", axes_and_attributes=json.dumps([layout, attributes], sort_keys=True), **arrays
            )


def render_with(tree, folder, words):
    path = os.pathsep.join(map(str, (tree, TESTS)))
    subprocess.run(
        [sys.executable, __file__, "--into", folder, "-", *words], check=True, env=os.environ | {"PYTHONPATH": path}
    )


def checkout(base):
    """The commit's files and results are kept between runs, in a folder that git ignores."""
    commit = subprocess.check_output(
        ["git", "rev-parse", "--verify", f"{base}^{{commit}}"], cwd=ROOT, text=True
    ).strip()
    tree = ROOT / "build" / "compare" / commit
    if not (tree / "results").is_dir():
        tree.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit, "mi_speckle", "plugins", "scenes"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        (tree / "results").mkdir()
    return tree


def differences(old, new):
    """For each variable that differs: the largest difference over the largest value, or infinity if none can be had."""
    found = dict.fromkeys(set(old) ^ set(new), np.inf)
    for key in set(old) & set(new):
        before, after = old[key], new[key]
        if before.shape != after.shape or before.dtype != after.dtype or before.dtype.kind not in "fc":
            found |= {} if before.dtype == after.dtype and np.array_equal(before, after) else {key: np.inf}
        elif not np.array_equal(np.isfinite(before), np.isfinite(after)):
            found[key] = np.inf
        elif not np.array_equal(before, after, equal_nan=True):
            found[key] = float(np.nanmax(np.abs(after - before)) / (np.nanmax(np.abs(before)) or 1))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("base", help="a commit, such as main")
    parser.add_argument("names", nargs="*", metavar="NAME", help="only the scenes that have one of these in their name")
    parser.add_argument("--rounding", type=float, default=0, help="the relative difference allowed for reordered sums")
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.into:
        return render_into(arguments.into, arguments.names)
    base, worst = checkout(arguments.base), 0.0
    render_with(base, base / "results", arguments.names)
    with tempfile.TemporaryDirectory() as folder:
        render_with(ROOT, folder, arguments.names)
        paths = sorted(Path(folder).iterdir())
        for path in paths:
            with np.load(base / "results" / path.name) as old, np.load(path) as new:
                found = differences(old, new)
            if found:
                print(f"{path.stem}: {', '.join(f'{key} {size:.1e}' for key, size in sorted(found.items()))}")
            worst = max([worst, *found.values()])
    print(f"{len(paths)} results compared; the largest relative difference is {worst:.1e}")
    return int(worst > arguments.rounding or not paths)


if __name__ == "__main__":
    sys.exit(main())
