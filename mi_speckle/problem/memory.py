"""The memory that a job needs."""

from __future__ import annotations

from mi_speckle.errors import SpeckleError
from mi_speckle.memory import memory_at_hand, refuse_beyond_memory
from mi_speckle.problem.problem import Problem

# The peak memory over the size of the largest variable: running sums, a partial sum and the final copies.
_COPIES = 5
_BYTES_A_VIEW = 180  # the views, and the work on their mean
_WORKING_MEMORY = 2**29


def memory_needed(problem: Problem, with_bias: bool = False) -> int:
    """The peak memory of a render, in bytes."""
    stages = [problem, problem.before_optics] if problem.settings.is_field else [problem]
    views = max(len(problem.views), len(problem.before_optics.views))
    copies = _COPIES * (2 if with_bias and not problem.settings.is_field else 1)
    return copies * max(stage.largest_variable for stage in stages) + _BYTES_A_VIEW * views + _WORKING_MEMORY


def memory_to_spare(problem: Problem) -> int:
    """The bytes that may be used for work that waits for background threads. A render also works with none."""
    return min(_WORKING_MEMORY, max(0, memory_at_hand() - memory_needed(problem)) // 4)


def refuse_too_many_views(owner: str, count: int) -> None:
    """Raises an error if ``count`` views would not fit in memory. Call it before the views are created."""
    needed = (_BYTES_A_VIEW + 16 * _COPIES) * count
    if needed > memory_at_hand():
        raise SpeckleError(
            f"{owner}: {count:,} views need about {needed / 2**30:,.1f} GiB, and {memory_at_hand() / 2**30:.1f} GiB "
            "are at hand. Use fewer."
        )


def refuse_too_large(problem: Problem, with_bias: bool = False) -> None:
    if problem.settings.is_full_covariance:
        what = f"A full covariance of {problem.pair_count:,} (source, view) pairs"
        remedy = "Use entries=diagonal for the variance, paired=true, fewer views, or speckle_field for images."
    else:
        what = f"A result of {problem.settings.realizations:,} x {problem.pair_count:,} values"
        remedy = "Render fewer realizations, sources or views at a time."
    if problem.settings.has_frames:
        what += " at " + " and ".join(f"{size:,} {axis}s" for axis, size in problem.settings.frame_axes.items())
        remedy += " Fewer times or wavelengths help as well."
    refuse_beyond_memory(what, memory_needed(problem, with_bias), remedy)
