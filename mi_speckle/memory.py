"""The memory that this process may use."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from mi_speckle.errors import SpeckleError

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_at_hand() -> int:
    """The usable memory in bytes: the machine's, or the lower limit of a shell, a container or a batch system."""
    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA):  # ulimit -v and -d
            if (cap := psutil.Process().rlimit(kind)[0]) > 0:
                limits.append(max(1, cap - _taken_at_first(kind == psutil.RLIMIT_AS)))
    for file in _cgroup_limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    # Slurm need not enforce its limit by a cgroup.
    with suppress(ValueError):
        per_cpu = int(os.environ.get("SLURM_MEM_PER_CPU", 0)) * int(os.environ.get("SLURM_CPUS_ON_NODE", 1))
        limits.append(2**20 * int(os.environ.get("SLURM_MEM_PER_NODE", per_cpu)))
    return min(limit for limit in limits if limit > 0)


def refuse_beyond_memory(what: str, needed: float, remedy: str) -> None:
    """Raises "<what> needs about 9 GiB, and 4 GiB are at hand. <remedy>" if ``needed`` bytes would not fit."""
    if needed > (available := memory_at_hand()):
        raise SpeckleError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, and {available / 2**30:.1f} GiB are at hand. {remedy}"
        )


@cache
def _taken_at_first(is_address_space: bool) -> int:
    """The bytes that libraries and threads already take of a shell's limit.

    They are measured once, so that a job's memory is not counted twice.
    """
    taken = psutil.Process().memory_info()
    return taken.vms if is_address_space else taken.data


def _cgroup_limit_files() -> Iterator[Path]:
    """The files with the memory limits of this process's control group and of all groups above it.

    Slurm and systemd set their limits well below the root.
    """
    groups = ["0::/", "0:memory:/"]
    with suppress(OSError):
        groups += _OWN_CGROUPS.read_text().splitlines()
    for line in groups:
        _, controllers, path = line.split(":", 2)
        if controllers == "" or "memory" in controllers.split(","):
            root, name = (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
            own = Path(path.lstrip("/"))
            yield from (root / folder / name for folder in (own, *own.parents))
