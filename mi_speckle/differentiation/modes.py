"""Forward and backward differentiation. They differ in what they do with a variation's weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, download, upload
from mi_speckle.differentiation.variations import Variation
from mi_speckle.media.voxels import EntryVisitor
from mi_speckle.paths.replay import Collision, Deflection, Progress, Rerun, Segment, Sums

Effect = Callable[[EntryVisitor], "mi.Float"]


class Mode(ABC):
    def __init__(self, variations: Sequence[Variation]):
        self.variations = variations

    @abstractmethod
    def blank(self, zero: Any, group: mi.UInt32) -> Sums:
        """The empty sums that lanes carry. ``group`` is the group of each lane's walk."""

    @abstractmethod
    def add(self, sums: Sums, number: int, factor: Any, effect: Effect) -> Sums:
        """Adds ``factor`` x ``effect`` for the variation ``number``. The effect may be NaN where the factor is 0."""


class Forward(Mode):
    """Forward mode: for each variation, sums the effects of its tangent."""

    def __init__(self, variations: Sequence[Variation], tangents: Sequence[Array]):
        super().__init__(variations)
        self._tangents = [Column(mi.Float, tangent) for tangent in tangents]

    def blank(self, zero: Any, group: mi.UInt32) -> Sums:
        return {f"slope{number}": type(zero)(zero) for number in range(len(self.variations))}

    def add(self, sums: Sums, number: int, factor: Any, effect: Effect) -> Sums:
        change = factor * effect(lambda entry, weight: weight * self._tangents[number][entry])
        return sums | {f"slope{number}": sums[f"slope{number}"] + dr.select(is_nonzero(factor), change, 0)}

    def along_paths(self, rerun: Rerun, marks: int) -> Array:
        """Variations x marks: the change of each variation's channel along the path to each mark."""
        if not self.variations:
            return np.empty((0, marks), np.float32)
        listener = _Summing(self, marks)
        rerun(listener)
        return np.array([download(column, marks) for column in listener.columns.values()])


class Backward(Mode):
    """Backward mode: adds the real part of each factor to the gradient, separately for each group of walks."""

    def __init__(self, variations: Sequence[Variation], groups: int):
        super().__init__(variations)
        self.groups = groups
        self._sums = [upload(mi.Float64, np.zeros(groups * variation.size + 1)) for variation in variations]

    @property
    def gradients(self) -> list[Array]:
        """For each variation, the gradient as groups x entries."""
        return [np.array(sums)[:-1].reshape(self.groups, -1) for sums in self._sums]

    def blank(self, zero: Any, group: mi.UInt32) -> Sums:
        return {"group": group}

    def add(self, sums: Sums, number: int, factor: Any, effect: Effect) -> Sums:
        real, first = factor.real if dr.is_complex_v(factor) else factor, sums["group"] * self.variations[number].size

        def on_entry(entry: mi.UInt32, weight: mi.Float) -> mi.Float:
            part = mi.Float64(real) * mi.Float64(weight)
            dr.scatter_add(self._sums[number], part, first + entry, (real != 0) & (weight != 0))
            return mi.Float(0)

        effect(on_entry)
        return sums

    def along_paths(self, rerun: Rerun, adjoints: dict[str, Array], groups: Array) -> None:
        """Adds the paths' part to the gradient. ``adjoints`` is d objective / d channel, by channel and mark."""
        rerun(_Scattering(self, adjoints, groups))
        dr.eval(self._sums)


def is_nonzero(value: Any) -> mi.Bool:
    return (value.real != 0) | (value.imag != 0) if dr.is_complex_v(value) else value != 0


class _Listener(ABC):
    def __init__(self, mode: Mode):
        self._mode = mode

    @abstractmethod
    def _weight(self, progress: Progress, channel: str) -> mi.Float: ...

    def hear(self, progress: Progress, event: Segment | Collision, active: mi.Bool) -> Sums:
        sums = progress.sums
        for number, variation in enumerate(self._mode.variations):
            weight = dr.select(active, self._weight(progress, variation.channel), 0)
            if not isinstance(event, Segment):
                effect: Any = variation.at_turn if isinstance(event, Deflection) else variation.at_collision
                sums = sums if effect is None else self._mode.add(sums, number, weight, effect_at(effect, event))
            elif variation.along is not None and variation.extinction.real:
                segment = replace(event, length=dr.select(weight != 0, event.length, 0))
                weight *= dr.opaque(mi.Float, -variation.extinction.real)
                sums = self._mode.add(sums, number, weight, effect_at(variation.along, segment))
        return sums


def effect_at(effect: Callable[[EntryVisitor, Any], mi.Float], event: Any) -> Effect:
    """A variation's effect, bound to one segment, collision or turn."""
    return lambda on_entry: effect(on_entry, event)


class _Summing(_Listener):
    def __init__(self, mode: Forward, marks: int):
        super().__init__(mode)
        self.columns = {name: dr.zeros(mi.Float, marks) for name in self.blank(mi.UInt32(0))}

    def blank(self, first_mark: mi.UInt32) -> Sums:
        return self._mode.blank(mi.Float(0), first_mark)

    def reach(self, sums: Sums, mark: mi.UInt32) -> None:
        for name, column in self.columns.items():
            dr.scatter(column, sums[name], mark)

    def _weight(self, progress: Progress, channel: str) -> mi.Float:
        return mi.Float(1)


class _Scattering(_Listener):
    def __init__(self, mode: Backward, adjoints: dict[str, Array], groups: Array):
        super().__init__(mode)
        self._groups = Column(mi.UInt32, groups)
        self._before = {name: Column(mi.Float64, np.append(0, np.cumsum(part))) for name, part in adjoints.items()}

    def blank(self, first_mark: mi.UInt32) -> Sums:
        return self._mode.blank(None, self._groups[first_mark])

    def reach(self, sums: Sums, mark: mi.UInt32) -> None:
        pass

    def _weight(self, progress: Progress, channel: str) -> mi.Float:
        """The sum of the channel's adjoints over all the marks to which the path still leads."""
        return mi.Float(self._before[channel][progress.end] - self._before[channel][progress.cursor])
