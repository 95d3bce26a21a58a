"""A scene as the renderer sees it, and the machine that it runs on, in words."""

from __future__ import annotations

import platform
from importlib import metadata

import drjit as dr
import mitsuba as mi
import numpy as np

from .backend import require_usable
from .errors import SpeckleError
from .flaws import warn_before
from .job import Job
from .model.grids import Voxels
from .model.limits import memory_at_hand, memory_needed, memory_to_spare
from .model.problem import Problem
from .summary import describe_estimator
from .transport.legs.beam import BeamLegs
from .version import __version__


def describe_problem(problem: Problem) -> str:
    settings, boundary, job = problem.settings, problem.boundary, Job(problem)
    warn_before(job)
    points = int(problem.sources.is_point.sum())
    beams = 0 if problem.sources.waist is None else np.count_nonzero(problem.sources.waist)
    lines = [
        f"{settings.integrator} in {settings.dimension}D, wavelength {settings.wavelength:g}",
        f"sources: {len(problem.sources) - points - beams} plane waves, {beams} beams, {points} points",
        _describe_views(problem),
        *(
            f"{name}: {len(values)} from {min(values):.8g} to {max(values):.8g}"
            for name, values in (("wavelengths", settings.wavelengths), ("times", settings.times))
            if values
        ),
    ]
    if job.transport is not None and isinstance(job.transport.sources, BeamLegs):
        lines.append(
            f"plane waves for a beam at each vertex: {job.transport.sources.order ** (settings.dimension - 1)}"
        )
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
                line += f"\n  particles with diffusion {motion.diffusion:g} and velocity {motion.velocity}"
        lines.append(line)
    if np.isfinite(job.pilot.pixels_a_grain):
        lines.append(f"speckle grain: {job.pilot.pixels_a_grain:.3g} pixels")
    if job.transport is not None and job.transport.audit.checked:
        lines.append(
            f"refracted legs: {job.transport.audit.missed} of {job.transport.audit.checked} missed in the audit"
        )
    lines += describe_estimator(job.approach.attributes)
    if job.mean_obstacle is not None:
        lines.append(f"mean: not computed, as {job.mean_obstacle}")
    walks = "until the error or time is reached" if job.is_open_ended else f"{job.plan.samples:,}"
    lines.append(f"walks: {walks}; {job.method} sum")
    memory = memory_needed(problem, job.approach.photons is not None) + memory_to_spare(problem)
    lines.append(f"memory: about {memory / 2**30:.2f} GiB of {memory_at_hand() / 2**30:.1f} GiB")
    return "\n".join(lines)


def _describe_views(problem: Problem) -> str:
    views = problem.views
    if views.camera is None:
        return f"views: {len(views):,} {'points' if views.is_point[0] else 'directions'}"
    return (
        f"views: {len(views):,} pixels at numerical aperture {views.camera.numerical_aperture:g}, "
        f"from {len(problem.before_lens.views):,} directions"
    )


def describe_machine() -> str:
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
