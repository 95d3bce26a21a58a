"""Descriptions in words of a scene and of the machine."""

from __future__ import annotations

import platform
from importlib import metadata

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.backend import require_usable
from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.errors import SpeckleError
from mi_speckle.io.summary import describe_estimator
from mi_speckle.media.grids import Voxels
from mi_speckle.memory import memory_at_hand
from mi_speckle.problem.memory import memory_needed, memory_to_spare
from mi_speckle.problem.problem import Problem
from mi_speckle.run.flaws import warn_before
from mi_speckle.run.job import Job
from mi_speckle.version import __version__


def describe_problem(problem: Problem) -> str:
    """The text of ``mi-speckle check``: sources, views, regions, estimator, walks and memory. It runs the pilots."""
    settings, boundary, job = problem.settings, problem.boundary, Job(problem, calibrate(problem))
    warn_before(job)
    legs = job.plan.approach.legs
    lines = [
        f"{settings.integrator} in {settings.dimension}D, wavelength {settings.wavelength:g}"
        + (f" {settings.length_unit}" if settings.length_unit else ""),
        problem.sources.describe(settings, None if legs is None else legs.order),
        problem.views.describe(problem.sources, boundary, settings),
        *(
            f"{name}: {len(values)} from {min(values):.8g} to {max(values):.8g}"
            for name, values in (("wavelengths", settings.wavelengths), ("times", settings.times))
            if values
        ),
    ]
    for number, region in enumerate(boundary.regions[1:], 1):
        line, medium = f"{region.name}: index {region.index:.4g}", region.medium
        if medium is not None and medium.typical_sigma_t and boundary.volumes[number]:
            chord = boundary.chords[number]
            line += (
                f", {'typical ' if isinstance(medium.sigma_t, Voxels) else ''}sigma_t {medium.typical_sigma_t:.4g}, "
                f"albedo {medium.typical_albedo:.4g}, {len(medium.types)} particle type(s)\n"
                f"  optical depth {medium.typical_sigma_t * chord:.3g} along its mean chord of {chord:.3g}; "
                f"mean free path {region.index / medium.typical_sigma_t / settings.wavelength:.4g} wavelengths"
            )
            for motion in {kind.motion: None for kind in medium.types if kind.motion}:
                line += f"\n  particles with {motion}"
        lines.append(line)
    if np.isfinite(job.plan.field.pixels_a_grain):
        lines.append(f"speckle grain: {job.plan.field.pixels_a_grain:.3g} pixels")
    if legs is not None and legs.audit.checked:
        lines.append(f"refracted legs: {legs.audit.missed} of {legs.audit.checked} missed in the audit")
    lines += describe_estimator(job.plan.approach.attributes)
    if job.mean_obstacle is not None:
        lines.append(f"mean: not computed, as {job.mean_obstacle}")
    walks = "until the error or time is reached" if job.is_open_ended else f"{job.plan.batches.samples:,}"
    lines.append(f"walks: {walks}; {job.method} sum")
    memory = memory_needed(problem, job.plan.approach.photons is not None) + memory_to_spare(problem)
    lines.append(f"memory: about {memory / 2**30:.2f} GiB of {memory_at_hand() / 2**30:.1f} GiB")
    return "\n".join(lines)


def describe_machine() -> str:
    """The text of ``mi-speckle info``: the versions of the packages, and the usable variants."""
    lines = [f"mi-speckle {__version__}, Python {platform.python_version()}, {platform.platform()}"]
    for package in ("mitsuba", "drjit", "numpy", "scipy", "xarray", "finufft", "miepython", "distributed", "zarr"):
        try:
            lines.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            lines.append(f"{package}: not installed")
    if dr.has_backend(dr.JitBackend.LLVM):
        lines.append(f"LLVM {'.'.join(map(str, dr.detail.llvm_version()))}, {dr.thread_count()} threads")
    for backend in ("llvm", "cuda"):
        variants = [name for name in mi.variants() if name.startswith(backend)]
        try:
            require_usable(f"{backend}_ad_mono")
            lines.append(f"usable: {', '.join(variants)}")
        except SpeckleError as error:
            lines.append(f"not usable: {error}")
    return "\n".join(lines)
