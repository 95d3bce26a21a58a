"""The memory that a job needs, and that which is at hand."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from mi_speckle.errors import SpeckleError

if TYPE_CHECKING:
    from mi_speckle.problem.problem import Problem

# Peak use against the largest variable: running sums, a partial sum and the copies that finish them.
_COPIES = 5
_BYTES_A_VIEW = 180  # the views, and the work on their mean
_WORKING_MEMORY = 2**29
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_needed(problem: Problem, with_bias: bool = False) -> int:
    stages = [problem, problem.before_optics] if problem.settings.is_field else [problem]
    views = max(len(problem.views), len(problem.before_optics.views))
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
