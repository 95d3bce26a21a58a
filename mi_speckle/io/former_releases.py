"""Support for the files of earlier releases: recognising their scenes, and warning of their faults.

The first release took a scene's shapes as the loader gave them: in the file's order, or in any order if meshes of equal
materials were merged. Its fingerprint depended on that order.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import singledispatch
from itertools import chain, islice, permutations
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.calibration.leg_pilots import tune_legs
from mi_speckle.calibration.plan import Approach, Batches, Plan
from mi_speckle.errors import SpeckleError, SpeckleWarning, warn
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.repair import Mesh
from mi_speckle.geometry.section import section
from mi_speckle.geometry.shells import find_parents
from mi_speckle.problem.fingerprint import digest_of_ends, digest_with_bodies
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.scene.bodies import Bodies, assemble, shells_of
from mi_speckle.scene.shapes import Mask, Solid

_FEW_ORDERS, _MOST_ORDERS, _FEW_FACES = 7, 5041, 20_000

Shape = TypeVar("Shape", Solid, Mask)


def answers_to(problem: Problem, digest: str) -> bool:
    """Whether a stored fingerprint is that of the problem, in this release or an earlier one."""
    return digest == problem.fingerprint or digest in islice(_former_fingerprints(problem), _MOST_ORDERS)


def attributes_for_merging(problem: Problem) -> dict[str, str]:
    """The attributes with which ``merge`` can recognise an older result of the problem, and warn of its faults."""
    boundary, attributes = problem.boundary, {}
    has_beats = problem.settings.exposures and any(kind.motion.top_speed for m in boundary.media for kind in m.types)
    if fault := former_fault(problem.views, problem):
        attributes["former_fault"] = fault
    elif has_beats:
        attributes["former_fault"] = "could alias a flow's Doppler beat in the contrast"
    if digests := problem.built(_likely_fingerprints):
        attributes["former_fingerprints"] = " ".join(digests)
    return attributes


@singledispatch
def former_fault(views: Sensor, problem: Problem) -> str | None:
    """Hook: what version 0.1.0 summed wrongly for a sensor, so that the files of that version cannot be trusted."""
    return None


def warn_of_former_faults(results: Sequence[xr.Dataset]) -> None:
    faults = [result.attrs["former_fault"] for result in results if "former_fault" in result.attrs]
    older = [number for number, result in enumerate(results, 1) if result.attrs.get("package_version") == "0.1.0"]
    if faults and older:
        warn(f"Result {older[0]} is from version 0.1.0, which {faults[0]}. Merge without it.")


def plan_of_checkpoint(problem: Problem, path: Path, version: int, stored: dict[str, Any]) -> Plan:
    """The plan in a checkpoint of format 1 or 2."""
    if fault := former_fault(problem.views, problem):
        warn(f"The checkpoint {path} is from version 0.1.0, which {fault}. Delete it, and render again.")
    if version > 1:
        return Plan.from_record(stored)
    # Format 1 had legs alone, and held only the batches.
    legs = tune_legs(problem.before_optics) if problem.boundary.scatters else None
    plan = calibrate(problem, Approach("the checkpoint began with them", legs=legs))
    return replace(plan, batches=Batches(stored["samples"], stored["batch_size"], stored["group_size"]))


def _likely_fingerprints(problem: Problem) -> list[str]:
    """The few most likely former fingerprints, for a scene in which they are cheap to compute."""
    boundary = problem.boundary
    if len(boundary.faces) > _FEW_FACES or (len(boundary.regions) == 2 and boundary.masks is None):
        return []
    return sorted(set(islice(_former_fingerprints(problem), _FEW_ORDERS)) - {problem.fingerprint})


def _former_fingerprints(problem: Problem) -> Iterator[str]:
    ends = digest_of_ends(problem.settings, problem.sources, problem.views)
    for boundary in problem.former_boundaries():
        masks = boundary.masks.triangles if boundary.masks else []
        yield digest_with_bodies(ends.copy(), problem.settings, boundary, masks)


def former_boundaries(bodies: Bodies, dimension: int) -> Iterator[Boundary]:
    for solids in _orders(bodies.solids, _merged_solids):
        for masks in _orders(bodies.masks, _merged_masks):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", SpeckleWarning)  # they were given when the scene was read
                    owned = [(shell, solid) for solid in solids for shell in shells_of(solid, tidy=False)]
                boundary = assemble(owned, find_parents([shell for shell, _ in owned]), bodies.media, list(masks))
            except SpeckleError:
                continue  # that release refused this order too
            yield section(boundary) if dimension == 2 else boundary


def _orders(shapes: list[Shape], merged: Callable[[list[Shape]], Shape]) -> Iterator[Sequence[Shape]]:
    alike: dict[object, list[Shape]] = {}
    for shape in shapes:
        alike.setdefault(shape.materials or id(shape), []).append(shape)
    if len(alike) == len(shapes):
        return permutations(shapes)
    return chain(permutations([merged(group) for group in alike.values()]), [shapes])


def _merged_masks(group: list[Mask]) -> Mask:
    return replace(group[0], triangles=np.concatenate([mask.triangles for mask in group]))


def _merged_solids(group: list[Solid]) -> Solid:
    meshes = [solid.form for solid in group if isinstance(solid.form, Mesh)]
    if len(meshes) < 2:
        return group[0]
    starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes)])
    normals = [mesh.normals for mesh in meshes if mesh.normals is not None]
    vertices, faces = [mesh.vertices for mesh in meshes], [m.faces + n for m, n in zip(meshes, starts, strict=False)]
    form = Mesh(np.concatenate(vertices), np.concatenate(faces), np.concatenate(normals) if normals else None)
    return replace(group[0], form=form)
