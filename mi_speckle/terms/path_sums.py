"""Paths that end in a sensor of many modes. A few sums give each one's part at every lag, gate and wavelength."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mi_speckle.arrays import Array, mapped
from mi_speckle.media.motion import Clock
from mi_speckle.paths.stepper import History
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.variables import Frame, Variable


@dataclass
class PathSums:
    """Whole paths to a sensor of many modes. Each array has one entry for each path, in the order of the walks."""

    walk: Array
    pair: Array
    power: Array
    history: History  # of NumPy arrays
    clocks: list[Clock]  # the clock of each of the history's spreads

    def take(self, rows: Array | slice) -> PathSums:
        history = mapped(lambda part: part[rows], self.history)
        return PathSums(self.walk[rows], self.pair[rows], self.power[rows], history, self.clocks)

    def g1(self, lags: Array, wavelength: float) -> Array:
        """Paths x lags: exp(-k^2 spread t) exp(-i k drift t), for the field at time 0 with that at t."""
        wavenumber, exponent = 2 * np.pi / wavelength, np.zeros((len(self.walk), len(lags)), np.float32)
        for clock, spread in zip(self.clocks, self.history.spreads, strict=False):  # without lags it has none
            exponent -= np.outer((wavenumber**2 * spread).astype(np.float32), clock(lags).astype(np.float32))
        decay = np.exp(np.maximum(exponent, -30, out=exponent), out=exponent)  # far smaller numbers are slow
        drift = self.history.drift
        return decay if drift is None else _phasors(np.outer(drift / -wavelength, lags), decay)

    def gates(self, edges: Array) -> Array:
        return gates_of(self.history.length, edges)

    def factors(self, variable: Variable, settings: Settings) -> Array:
        """Paths x frames: the factor on each path's power in a variable."""
        frames = frames_of(variable, settings)
        if variable.weighted_by:
            return getattr(self.history, variable.weighted_by)[:, None]
        if not variable.is_correlation:
            return np.ones((len(self.walk), len(frames)), np.float32)
        if variable.along == "time":
            return self.g1(np.array([frame.lag for frame in frames]), settings.wavelength)
        detunings = [1 / settings.wavelength - 1 / frame.wavelength for frame in frames]
        return _phasors(np.outer(self.history.length, detunings))


def frames_of(variable: Variable, settings: Settings) -> list[Frame]:
    return [frame for frame in settings.covariance_frames if frame.axis == variable.along]


def gates_of(lengths: Array, edges: Array) -> Array:
    """The number of the gate that contains each length; -1 for a length outside all gates."""
    gate = np.searchsorted(edges, lengths, "right") - 1
    return np.where(gate < len(edges) - 1, gate, -1)


def _phasors(turns: Array, moduli: Array | float = 1.0) -> Array:
    turns -= np.rint(turns)
    angles, values = np.multiply(turns, 2 * np.pi, dtype=np.float32), np.empty(turns.shape, np.complex64)
    np.multiply(np.cos(angles), moduli, out=values.real)
    np.multiply(np.sin(angles), moduli, out=values.imag)
    return values
