"""The class decorator of the phase function plugins that have a complex amplitude."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.bindings.live import Live, live_parameters, live_value
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.media.amplitudes import ANGLES, Amplitude, AmplitudeTable, interval_masses
from mi_speckle.media.mie import MieParticles
from mi_speckle.media.phase_functions import TabulatedPhases


def phase_plugin(model: type[AmplitudeTable | MieParticles]) -> Callable[[Any], Any]:
    """A class decorator for a phase function whose parameters are read into a ``model`` of its particles."""

    def decorate(plugin: Any) -> Any:
        def initialise(self: Any, props: mi.Properties) -> None:
            super(plugin, self).__init__(props)
            self.live, self.m_flags = Live(props, model), mi.PhaseFunctionFlags.Anisotropic
            _tabulate(self)

        plugin.__init__, plugin.parameters_changed = initialise, _update
        plugin.model, plugin.sample, plugin.eval_pdf = live_value(), _sample, _eval_pdf
        return live_parameters(plugin)

    return decorate


def _update(phase: mi.PhaseFunction, keys: Sequence[str] = ()) -> None:
    phase.live.update(keys)
    _tabulate(phase)


def _tabulate(phase: mi.PhaseFunction) -> None:
    """Stores the table that Mitsuba's integrators use: the 3D phase function, averaged over the particle types."""
    phase.preview_error = None
    try:
        amplitudes = phase.model.preview()
    except SpeckleError as error:  # a 2D speckle render needs no spheres, so it can still run
        phase.preview_error, amplitudes = error, [Amplitude(np.ones(len(ANGLES)))]
    power = sum(a.share * np.abs(a.values) ** 2 / interval_masses(a.values, 3).sum() for a in amplitudes)
    phase.table = TabulatedPhases([np.sqrt(power)], dimension=3)


def _sample(
    phase: mi.PhaseFunction,
    context: mi.PhaseFunctionContext,
    interaction: mi.MediumInteraction3f,
    sample1: mi.Float,
    sample2: mi.Point2f,
    active: mi.Bool = True,
) -> tuple[mi.Vector3f, mi.Spectrum, mi.Float]:
    outgoing = phase.table.sample(mi.UInt32(0), -interaction.wi, mi.Point2f(sample2))
    return outgoing, mi.Spectrum(1), _eval_pdf(phase, context, interaction, outgoing)[1]


def _eval_pdf(
    phase: mi.PhaseFunction,
    context: mi.PhaseFunctionContext,
    interaction: mi.MediumInteraction3f,
    outgoing: mi.Vector3f,
    active: mi.Bool = True,
) -> tuple[mi.Spectrum, mi.Float]:
    if phase.preview_error is not None:
        warn(f"Mitsuba's own integrators see these particles as isotropic: {phase.preview_error}")
    pdf = phase.table.pdf(mi.UInt32(0), -dr.dot(interaction.wi, outgoing))
    return mi.Spectrum(pdf), pdf
