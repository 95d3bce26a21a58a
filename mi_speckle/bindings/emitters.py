"""What the sources share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.bindings.live import Live, live_parameters
from mi_speckle.problem.source import Source


def set_up_source(emitter: mi.Emitter, props: mi.Properties, read: Callable[[mi.Properties], Source]) -> None:
    """Keep the sources for speckle renders, and the first as a plane wave for Mitsuba's own integrators."""

    def with_preview(props: mi.Properties) -> tuple[Source, mi.Emitter]:
        sources, first = read(props), mi.Properties("directional")
        first["direction"] = mi.ScalarVector3f(sources.vectors[0])
        first["irradiance"] = float(sources.amplitude[0] ** 2)
        return sources, mi.PluginManager.instance().create_object(first)

    emitter.live = Live(props, with_preview)
    emitter.preview = emitter.live.value[1]
    emitter.m_flags = mi.EmitterFlags.Infinite | mi.EmitterFlags.DeltaDirection


def source_plugin(emitter_class: Any) -> Any:
    """Stock integrators trace every emitter that is alive, in their scene or not, so these methods must answer."""

    def previewed(method: str) -> Callable[..., Any]:
        return lambda self, *args: getattr(self.preview, method)(*args)

    for method in ("eval", "eval_direction", "pdf_direction", "sample_direction", "sample_wavelengths", "bbox"):
        setattr(emitter_class, method, previewed(method))
    emitter_class.sample_ray = lambda *_: (dr.zeros(mi.Ray3f), mi.Spectrum(0))
    emitter_class.sample_position = lambda *_: (dr.zeros(mi.PositionSample3f), mi.Float(0))
    emitter_class.sources = property(lambda emitter: emitter.live.value[0])
    emitter_class.parameters_changed = _update
    return live_parameters(emitter_class)


def _update(emitter: mi.Emitter, keys: Sequence[str] = ()) -> None:
    emitter.live.update(keys)
    emitter.preview = emitter.live.value[1]
