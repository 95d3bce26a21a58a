"""A user's own phase function, as a table over the scattering angle."""

from __future__ import annotations

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, download, plane_basis, unit, upload_vectors
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.introspection import describe
from mi_speckle.media.amplitudes import ANGLES, Amplitude, interval_masses
from mi_speckle.media.phase_functions import arriving

_ARRIVALS = unit(np.array([(0, 0, 1), (0.6, 0.3, -0.2), (-0.4, 0.8, 0.1)]))
_SAME = 0.01  # of the phase function's integral, by which its values for those may differ


def tabulate_phase(phase: mi.PhaseFunction, owner: str, bounds: Array) -> Amplitude:
    """Its root is the amplitude. It is asked at several places and directions, at which it must be the same."""
    places = bounds[0] + np.array([[0.5], [0.2], [0.9]]) * (bounds[1] - bounds[0])
    first, *others = (_values(phase, arrival, place) for arrival, place in zip(_ARRIVALS, places, strict=True))
    name = f"{owner}: {describe(phase, 'phase')}"
    if not (np.isfinite(first).all() and first.min() >= 0):
        raise SpeckleError(f"{name} has values that are negative, NaN or infinite. Mend its eval_pdf.")
    if not all(interval_masses(np.abs(other - first) ** 0.5, 3).sum() <= _SAME for other in others):
        raise SpeckleError(
            f"{name} depends on more than the scattering angle, but particles must scatter alike from every side and "
            "in every place. Use one that does not, or blend several by a gridvolume."
        )
    total = interval_masses(first**0.5, 3).sum()
    if abs(total - 1) > _SAME:
        raise SpeckleError(f"{name} integrates to {total:.3g}. Scale it to 1, and give any absorption as the albedo.")
    return Amplitude(first**0.5)


def _values(phase: mi.PhaseFunction, arrival: Array, place: Array) -> Array:
    bearings = 2.4 * np.arange(len(ANGLES))  # each angle on another side
    across = np.column_stack([np.cos(bearings), np.sin(bearings)]) @ plane_basis(arrival)
    outgoing = np.cos(ANGLES)[:, None] * arrival + np.sin(ANGLES)[:, None] * across
    interaction = arriving(mi.Vector3f(upload_vectors(arrival[None])))
    interaction.p = mi.Point3f(upload_vectors(place[None]))
    value = phase.eval_pdf(mi.PhaseFunctionContext(None), interaction, mi.Vector3f(upload_vectors(outgoing)), True)[0]
    return download(mi.unpolarized_spectrum(mi.Spectrum(value))[0], len(ANGLES)).astype(float)
