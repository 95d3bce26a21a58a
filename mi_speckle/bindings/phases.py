"""What the phase functions with an amplitude of their own share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.bindings.live import Live, live_parameters, live_value
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.media.amplitudes import ANGLES, Amplitude, AmplitudeTable, interval_masses
from mi_speckle.media.mie import MieParticles
from mi_speckle.media.phase_functions import Tables


def set_up_phase(phase: mi.PhaseFunction, props: mi.Properties, model: type[AmplitudeTable | MieParticles]) -> None:
    phase.live, phase.m_flags = Live(props, model), mi.PhaseFunctionFlags.Anisotropic
    _tabulate(phase)


def phase_plugin(phase_class: Any) -> Any:
    phase_class.model, phase_class.parameters_changed = live_value(), _update
    phase_class.sample, phase_class.eval_pdf = _sample, _evaluate
    return live_parameters(phase_class)


def _update(phase: mi.PhaseFunction, keys: Sequence[str] = ()) -> None:
    phase.live.update(keys)
    _tabulate(phase)


def _tabulate(phase: mi.PhaseFunction) -> None:
    """The mean |s|^2 in 3D, for Mitsuba's own integrators."""
    phase.trouble = None
    try:
        amplitudes = phase.model.preview()
    except SpeckleError as error:  # a 2D speckle render does without spheres
        phase.trouble, amplitudes = error, [Amplitude(np.ones(len(ANGLES)))]
    power = sum(a.share * np.abs(a.values) ** 2 / interval_masses(a.values, 3).sum() for a in amplitudes)
    phase.table = Tables([np.sqrt(power)], dimension=3)


def _sample(
    phase: mi.PhaseFunction,
    context: mi.PhaseFunctionContext,
    interaction: mi.MediumInteraction3f,
    sample1: mi.Float,
    sample2: mi.Point2f,
    active: mi.Bool = True,
) -> tuple[mi.Vector3f, mi.Spectrum, mi.Float]:
    outgoing = phase.table.turn(mi.UInt32(0), -interaction.wi, mi.Point2f(sample2))
    return outgoing, mi.Spectrum(1), _evaluate(phase, context, interaction, outgoing)[1]


def _evaluate(
    phase: mi.PhaseFunction,
    context: mi.PhaseFunctionContext,
    interaction: mi.MediumInteraction3f,
    outgoing: mi.Vector3f,
    active: mi.Bool = True,
) -> tuple[mi.Spectrum, mi.Float]:
    if phase.trouble is not None:
        warn(f"Mitsuba's own integrators see these particles as isotropic: {phase.trouble}")
    density = phase.table.density(mi.UInt32(0), -dr.dot(interaction.wi, outgoing))
    return mi.Spectrum(density), density
