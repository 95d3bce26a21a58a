"""Jobs that could not finish, or would have no finite answer."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import drjit as dr
import mitsuba as mi
import numpy as np
import psutil

from ..arrays import upload_vectors
from ..errors import SpeckleError, warn

if TYPE_CHECKING:
    from .problem import Problem

# Peak use against the largest variable: running sums, a partial sum and the copies that finish them.
_COPIES = 5
_BYTES_A_VIEW = 180  # the views, and the work on their mean
_WORKING_MEMORY = 2**29
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_needed(problem: Problem, with_bias: bool = False) -> int:
    stages = [problem, problem.before_lens] if problem.settings.is_field else [problem]
    views = max(len(problem.views), len(problem.before_lens.views))
    copies = _COPIES * (2 if with_bias and not problem.settings.is_field else 1)
    return copies * max(stage.largest_variable for stage in stages) + _BYTES_A_VIEW * views + _WORKING_MEMORY


def memory_at_hand() -> int:
    """The machine's, or less under a container's or a batch system's limit."""
    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    for file in _cgroup_limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    # Slurm need not enforce its limit by a cgroup.
    with suppress(ValueError):
        per_cpu = int(os.environ.get("SLURM_MEM_PER_CPU", 0)) * int(os.environ.get("SLURM_CPUS_ON_NODE", 1))
        limits.append(2**20 * int(os.environ.get("SLURM_MEM_PER_NODE", per_cpu)))
    return min(limit for limit in limits if limit > 0)


def _cgroup_limit_files() -> Iterator[Path]:
    """Those of this process's control group and of all above it. Slurm and systemd set theirs well below the root."""
    groups = ["0::/", "0:memory:/"]
    with suppress(OSError):
        groups += _OWN_CGROUPS.read_text().splitlines()
    for line in groups:
        _, controllers, path = line.split(":", 2)
        if controllers == "" or "memory" in controllers.split(","):
            root, name = (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
            own = Path(path.lstrip("/"))
            yield from (root / folder / name for folder in (own, *own.parents))


def memory_to_spare(problem: Problem) -> int:
    """For work that waits on other threads. A render can do without."""
    return min(_WORKING_MEMORY, max(0, memory_at_hand() - memory_needed(problem)) // 4)


def refuse_too_many_views(owner: str, count: int) -> None:
    """Before the views themselves are laid out."""
    needed = (_BYTES_A_VIEW + 16 * _COPIES) * count
    if needed > memory_at_hand():
        raise SpeckleError(
            f"{owner}: {count:,} views need about {needed / 2**30:,.1f} GiB, and {memory_at_hand() / 2**30:.1f} GiB "
            "are at hand. Use fewer."
        )


def refuse_too_large(problem: Problem, with_bias: bool = False) -> None:
    needed, available = memory_needed(problem, with_bias), memory_at_hand()
    if needed <= available:
        return
    if problem.settings.is_full_covariance:
        what = f"A full covariance of {problem.pair_count:,} (source, view) pairs"
        mend = "Use entries=diagonal for the variance, paired=true, fewer views, or speckle_field for images."
    else:
        what = f"A result of {problem.settings.realizations:,} x {problem.pair_count:,} values"
        mend = "Render fewer realizations, sources or views at a time."
    if problem.settings.has_frames:
        what += " at " + " and ".join(f"{size:,} {axis}s" for axis, size in problem.settings.frame_axes.items())
        mend += " Fewer times or wavelengths help as well."
    raise SpeckleError(
        f"{what} needs about {needed / 2**30:,.1f} GiB, and {available / 2**30:.1f} GiB are at hand. {mend}"
    )


def check_coincident_points(problem: Problem) -> None:
    """A view on top of a point source sees an infinite direct wave, and in the medium infinite speckle."""
    sources, views = problem.sources, problem.views
    for source in np.flatnonzero(sources.is_point & views.is_point[0]):
        position = sources.vectors[source]
        seen = views.vectors[source : source + 1] if problem.settings.paired else views.vectors
        if not coincide(seen, position).any():
            continue
        problem_text = f"A view lies on point source {source}, at {position}"
        region = problem.caster.region_at(upload_vectors(position[None]), mi.Bool(True))
        if problem.boundary.sigma_t[dr.slice(region)] > 0 or problem.settings.include_mean:
            raise SpeckleError(f"{problem_text}, where the field is infinite. Move the two apart.")
        warn(f"{problem_text}. Its speckle is right, but its mean is infinite and is given as NaN.")


def coincide(points: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Equal as far as a stock emitter's single-precision position can tell."""
    return np.linalg.norm(points - position, axis=-1) <= 2e-7 * np.linalg.norm(position)


def refuse_points_on_interfaces(problem: Problem) -> None:
    """The field differs between the two sides, and rounding would choose one."""
    for role, endpoints in (("source", problem.sources), ("view", problem.views)):
        rows = np.flatnonzero(endpoints.is_point)
        if not (len(rows) and problem.boundary.refracts.any()):
            continue
        point = upload_vectors(endpoints.vectors[rows])
        touching = mi.Bool(False)
        for direction in (mi.Vector3d(0.6, 0, 0.8), mi.Vector3d(0.8, 0, -0.6), mi.Vector3d(0, 1, 0)):
            # Start a little way back, so that the face is met whichever side the point has been rounded to.
            back = 1e-4 * problem.boundary.bounding_sphere[1]
            hit = problem.caster.cast(point - direction * back, direction, mi.Vector3f(0), mi.Bool(True))
            gap = dr.abs((hit.distance - back) * dr.dot(hit.normal, direction))
            touching |= problem.caster.refracts(hit) & (mi.Float(gap) <= dr.norm(hit.lift))
        culprits = rows[np.array(touching)]
        if len(culprits):
            raise SpeckleError(
                f"The {role} at {endpoints.vectors[culprits[0]]} lies on a refracting interface. "
                "Move it a little to the side that is meant."
            )
