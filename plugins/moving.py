from collections.abc import Sequence

import mitsuba as mi

from mi_speckle.bindings.live import Live, live_value
from mi_speckle.media.motion import read_motion, read_nested, read_volumes


class MovingPhase(mi.PhaseFunction):
    """Particles in motion, which scatter as the phase function nested in it (isotropic by default).

    diffusion   The Brownian coefficient D, in scene units squared per unit of the integrator's ``times``. The mean
                square displacement is 2 D t along each axis. It may be a ``gridvolume``. Default: 0.
    velocity    A flow along the world's axes, in scene units per unit of time: a vector, or a ``gridvolume`` of three
                channels. Default: (0, 0, 0).
    lags, msd   Two lists instead of ``diffusion``: the mean square displacement in three dimensions, which is 6 D t for
                Brownian motion, against the lag. Between the lags, and before the first lag, the displacement follows a
                power law.
    filename    A table of ``lag`` and ``msd`` in place of the two lists. Units in its titles are converted.
    layout      Whether the file's entries are its ``rows`` or its ``columns``. Default: ``auto``, which decides by the
                table's shape.

    Give a random motion, a flow, or both. If one ``moving`` holds another, their motions add up.
    """

    def __init__(self, props: mi.Properties):
        super().__init__(props)
        self.nested, self.volumes = read_nested(props), read_volumes(props)
        self.live = Live(props, read_motion, differentiable=("diffusion", "velocity"))
        self.m_flags = self.nested.flags()

    motion = live_value()

    def traverse(self, callback: mi.TraversalCallback) -> None:
        self.live.show(callback)
        for key, volume in self.volumes.items():
            callback.put(key, volume, mi.ParamFlags.Differentiable)
        if hasattr(self.nested, "motion"):
            callback.put("nested", self.nested, mi.ParamFlags.Differentiable)
        else:
            self.nested.traverse(callback)  # under the keys that it would have alone

    def parameters_changed(self, keys: Sequence[str] = ()) -> None:
        self.live.update(keys)
        if not hasattr(self.nested, "motion"):
            self.nested.parameters_changed(keys)

    def sample(self, *args: object) -> tuple[mi.Vector3f, mi.Spectrum, mi.Float]:
        return self.nested.sample(*args)

    def eval_pdf(self, *args: object) -> tuple[mi.Spectrum, mi.Float]:
        return self.nested.eval_pdf(*args)

    def to_string(self) -> str:
        return f"MovingPhase[{self.motion}, {self.nested}]"


mi.register_phase("moving", MovingPhase)
