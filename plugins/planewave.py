from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.model.layouts import read_planewave


def _previewed(method: str) -> Callable[..., Any]:
    return lambda self, *args: getattr(self.preview, method)(*args)


class PlaneWave(mi.Emitter):
    """Plane waves, each a separate illumination.

    direction               of travel (0, 0, 1)
    tilts                   a list of degrees by which to turn it about tilt_axis (0, 1, 0)
    count, start, stop      evenly spaced tilts instead
    directions, filename    a list of directions instead
    irradiance              of each wave (1)
    to_world                a rotation of them all
    """

    def __init__(self, props: mi.Properties):
        super().__init__(props)
        self.sources = read_planewave(props)
        self.m_flags = mi.EmitterFlags.Infinite | mi.EmitterFlags.DeltaDirection

        # Stock integrators trace every emitter that is alive, in their scene or not, so these methods
        # must answer. They show the first wave, which lets volpath preview a scene.
        first = mi.Properties("directional")
        first["direction"] = mi.ScalarVector3f(self.sources.vectors[0])
        first["irradiance"] = float(self.sources.amplitude[0] ** 2)
        self.preview = mi.PluginManager.instance().create_object(first)

    eval = _previewed("eval")
    eval_direction = _previewed("eval_direction")
    pdf_direction = _previewed("pdf_direction")
    sample_direction = _previewed("sample_direction")
    sample_wavelengths = _previewed("sample_wavelengths")
    bbox = _previewed("bbox")

    def sample_ray(self, *args: object) -> tuple[mi.Ray3f, mi.Spectrum]:
        return dr.zeros(mi.Ray3f), mi.Spectrum(0)

    def sample_position(self, *args: object) -> tuple[mi.PositionSample3f, mi.Float]:
        return dr.zeros(mi.PositionSample3f), mi.Float(0)

    def to_string(self) -> str:
        return f"PlaneWave[{len(self.sources)} directions]"


mi.register_emitter("planewave", PlaneWave)
