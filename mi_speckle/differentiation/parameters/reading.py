"""Finds the parameters of a scene's media."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle.anatomy.body import Anatomy
from mi_speckle.differentiation.parameters.bulk import Albedo, Coefficient, Scale, SigmaT
from mi_speckle.differentiation.parameters.motion import Component, Diffusion, TopSpeed, Velocity
from mi_speckle.differentiation.parameters.parameter import Parameter
from mi_speckle.differentiation.parameters.particles import Anisotropy, PhaseTable, Weight
from mi_speckle.inputs.introspection import given_id, grey_texture, members, scalar
from mi_speckle.media.grids import layout_of, values_of
from mi_speckle.media.medium import Medium
from mi_speckle.problem.problem import Problem

_NO_VALUE = np.array(np.nan)


def read_parameters(scene: mi.Scene, problem: Problem) -> list[Parameter]:
    """A medium that fills several shapes has its parameters under the name of each."""
    found: list[Parameter] = []
    for place, shape in enumerate(scene.shapes()):
        body, anatomy, inside = (
            given_id(shape) or f"shape{place}",
            getattr(shape, "anatomy", None),
            shape.interior_medium(),
        )
        for number, medium in enumerate(problem.boundary.media):
            reader = _Reader(body, number, medium, problem.settings.dimension)
            if anatomy is not None and medium is anatomy.medium:
                found += reader.of_anatomy(anatomy, shape)
            elif inside is not None and medium.address == inside.ptr:
                found += reader.of_medium(inside)
    return found


@dataclass
class _Reader:
    prefix: str
    number: int
    medium: Medium
    dimension: int

    def of_medium(self, stock: mi.Medium) -> Iterator[Parameter]:
        parts, medium = members(stock), self.medium
        scale, sigma_t = scalar(parts["scale"]), _of_volume(parts["sigma_t"])
        yield SigmaT(**self._named("sigma_t"), **sigma_t, scale=scale)
        if sigma_t.get("voxels"):
            yield Scale(**self._named("scale"), value=np.array(scale), scale=1.0)
        yield Albedo(**self._named("albedo"), **_of_volume(parts["albedo"]))
        extinction, albedo = values_of(medium.sigma_t), values_of(medium.albedo)
        is_even = extinction.size == albedo.size == 1
        values = [
            np.array(extinction.item() * share) if is_even else _NO_VALUE
            for share in (albedo.flat[0], 1 - albedo.flat[0])
        ]
        yield from self._coefficients(values)
        yield from self._of_phase(stock.phase_function(), 0)

    def of_anatomy(self, anatomy: Anatomy, shape: mi.Shape) -> Iterator[Parameter]:
        every = tuple(range(len(self.medium.types)))
        yield from self._coefficients([_NO_VALUE] * 2)
        yield Diffusion(**self._named("diffusion"), value=_NO_VALUE, kinds=every)
        for kind, label in enumerate(anatomy.labels):
            tissue, entry, reader = (
                anatomy.tissues[label],
                list(anatomy.tissues).index(label),
                self._within(f"label{label}"),
            )
            own = reader._coefficients(
                [np.array(tissue.mu_s), np.array(tissue.mu_a)], tissues=anatomy.numbers, tissue=kind
            )
            moving = Diffusion(**reader._named("diffusion"), value=np.array(tissue.diffusion), kinds=(kind,))
            for parameter, key in zip((*own, moving), ("mu_s", "mu_a", "diffusion"), strict=True):
                yield replace(parameter, holder=(shape.ptr, key), entry=entry)
            yield Anisotropy(**reader._named("g"), value=np.array(tissue.g), kinds=(kind,))

    def _coefficients(self, values: list[np.ndarray], **place: Any) -> Iterator[Parameter]:
        for name, value in zip(("sigma_s", "sigma_a"), values, strict=True):
            yield Coefficient(**self._named(name), value=value, is_scattering=name == "sigma_s", **place)

    def _of_phase(self, phase: mi.PhaseFunction, first: int) -> Iterator[Parameter]:
        """Its types of particle are the medium's from ``first`` on."""
        kinds = self._kinds(phase, first)
        if hasattr(phase, "motion"):
            yield from self._of_motion(phase, kinds)
            yield from (self._within("nested") if hasattr(phase.nested, "motion") else self)._of_phase(
                phase.nested, first
            )
        elif phase.class_name() == "BlendPhaseFunction":
            parts = members(phase)
            others = self._kinds(parts["phase_0"], first)
            yield Weight(
                **self._named("weight"), **_of_volume(parts["weight"]), kinds=kinds[len(others) :], others=others
            )
            for key, start in (("phase_0", first), ("phase_1", first + len(others))):
                yield from self._within(key)._of_phase(parts[key], start)
        elif phase.class_name() == "HGPhaseFunction":
            g = np.array(scalar(members(phase)["g"]))
            yield Anisotropy(**self._named("g"), value=g, kinds=kinds, holder=(phase.ptr, "g"))
        elif phase.class_name() == "TabulatedPhaseFunction":
            values = np.array(members(phase)["values"], float)
            yield PhaseTable(**self._named("values"), value=values, kinds=kinds, holder=(phase.ptr, "values"))

    def _of_motion(self, phase: mi.PhaseFunction, kinds: tuple[int, ...]) -> Iterator[Parameter]:
        motion, volumes = phase.motion, phase.volumes

        def held(key: str) -> dict[str, Any]:
            own = {"value": np.array(getattr(motion, key)), "holder": (phase.ptr, key)}
            return self._named(key) | {"kinds": kinds} | (_of_volume(volumes[key]) if key in volumes else own)

        if not any(self.medium.types[kind].motion.clock.lags for kind in kinds):
            yield Diffusion(**held("diffusion"))
        velocity = Velocity(**held("velocity"))
        speed = float(np.linalg.norm(velocity.value, axis=-1).max())
        yield velocity
        if velocity.voxels is None:
            ways = dict(zip(("velocity_x", "velocity_y", "velocity_z"), np.eye(3), strict=True))
            for name, way in (ways | ({"speed": velocity.value / speed} if speed else {})).items():
                yield Component(**self._named(name), value=np.array(velocity.value @ way), kinds=kinds, direction=way)
        elif speed:
            pattern = tuple(replace(velocity.voxels, values=part / np.float32(speed)) for part in velocity.value.T)
            yield TopSpeed(**self._named("speed"), value=np.array(speed), kinds=kinds, pattern=pattern)

    def _kinds(self, phase: mi.PhaseFunction, first: int) -> tuple[int, ...]:
        """As ``read_medium`` numbers them."""
        if hasattr(phase, "motion"):
            return self._kinds(phase.nested, first)
        if phase.class_name() == "BlendPhaseFunction":
            own = self._kinds(members(phase)["phase_0"], first)
            return own + self._kinds(members(phase)["phase_1"], first + len(own))
        return tuple(
            range(first, first + (len(phase.model.amplitudes(self.dimension)) if hasattr(phase, "model") else 1))
        )

    def _named(self, name: str) -> dict[str, Any]:
        return {"name": f"{self.prefix}.{name}", "medium": self.number}

    def _within(self, name: str) -> _Reader:
        return replace(self, prefix=f"{self.prefix}.{name}")


def _of_volume(volume: mi.Volume) -> dict[str, Any]:
    """A parameter's value, holder and voxels. A grey in three channels gets no holder."""
    if volume.class_name() == "ConstVolume":
        texture = members(volume)["value"]
        is_number = texture.class_name() == "UniformSpectrum"
        return {"value": np.array(grey_texture(texture, "")), "holder": (texture.ptr, "value") if is_number else None}
    return {"value": np.array(members(volume)["data"]), "holder": (volume.ptr, "data"), "voxels": layout_of(volume)}
