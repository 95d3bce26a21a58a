"""Fields at many wavelengths, as the Fourier transform of the echoes over their optical lengths.

A beam's profile depends on the wavelength too, but smoothly. Its legs are traced at a few *nodes*, whose transforms
are blended by polynomial interpolation.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from itertools import product

import finufft
import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, download_matrix, power
from mi_speckle.film.field import Field
from mi_speckle.film.tiles import node_weights
from mi_speckle.geometry.triangles import groups
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.variables import Frame
from mi_speckle.terms.echoes import Echoes, echoes_of
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.terms import Terms

_ECHOES_HELD = 2**22
_DIRECT = 2**16  # echoes x wavelengths, below which a transform's set-up costs more than the sum
_ENVELOPE_ERROR = 0.001


class Spectrum(Field):
    def __init__(self, problem: Problem, estimator: Estimator | None, samples: int):
        super().__init__(problem, estimator, samples)
        self.views_at_a_time = 0 if problem.settings.paired else problem.pair_count
        self._inverses = 1 / np.array(problem.settings.wavelengths)
        middle, half_band = (self._inverses.max() + self._inverses.min()) / 2, np.ptp(self._inverses) / 2
        # Chebyshev's error, for an envelope that changes as the square of the wavelength does.
        count = (
            int(np.ceil(np.log(_ENVELOPE_ERROR) / np.log(min(half_band / middle, 0.5))))
            if problem.sources.is_confined
            else 1
        )
        self._nodes = middle + half_band * np.cos(np.pi * (np.arange(count) + 0.5) / count)
        self._blends = node_weights(self._nodes, self._inverses).T
        self._times = len(problem.settings.lags)
        frames = product((1 / self._nodes).tolist(), problem.settings.lags)
        self._traced = [Frame("field", number, *frame) for number, frame in enumerate(frames)]
        self._held: list[list[tuple[Array, Array, Array]]] = [[] for _ in self._traced]

    def _add(self, walks: range, chunks: Iterable[Terms]) -> None:
        super()._add(walks, chunks)
        for number in range(len(self._traced)):
            self._transform(number)

    def _count(self, terms: Terms) -> None:
        """Pairs are counted from their echoes, which are far fewer than vertices x pairs."""
        if not self._problem.settings.paired:
            super()._count(terms)

    def _add_chunk(self, terms: Terms) -> None:
        assert self._estimator is not None
        phases = download_matrix(terms.phase, terms.rows.size, 1)[:, 0]
        for number, changed in self._estimator.frames.of_field(terms, self._traced):
            pieces = echoes_of(changed)
            if number == 0 and self._problem.settings.paired:
                self.background.run(
                    partial(_moments, kept := list(pieces), len(self._problem.sources)), self._sums["moments"].__iadd__
                )
                pieces = iter(kept)
            for echoes in pieces:
                key = terms.rows.walk[echoes.row] // self._samples * self._problem.pair_count + echoes.pair
                self._held[number].append((key, echoes.value * phases[echoes.row], echoes.length))
                if sum(len(key) for key, *_ in self._held[number]) * len(self._traced) > _ECHOES_HELD:
                    self._transform(number)

    def _transform(self, number: int) -> None:
        """Adds the echoes that are held for one of the traced frames."""
        if held := self._held[number]:
            node, moment = divmod(number, self._times)
            self._held[number], detunings = [], 2 * np.pi * (self._inverses - self._nodes[node])
            self.background.run(partial(_spectra, held, detunings), partial(self._add_spectra, node, moment))

    def _add_spectra(self, node: int, moment: int, spectra: list[tuple[int, Array]]) -> None:
        sums = self._sums["sum"].reshape(-1, len(self._inverses), self._times, self._problem.pair_count)
        for key, spectrum in spectra:
            realization, pair = divmod(key, self._problem.pair_count)
            sums[realization, :, moment, pair] += self._blends[node] * spectrum


def _moments(pieces: list[Echoes], pairs: int) -> Array:
    """The sums of the terms' powers and of their squares, for each pair."""
    if not pieces:
        return np.zeros((2, pairs))
    row, pair, value = (np.concatenate([getattr(p, name) for p in pieces]) for name in ("row", "pair", "value"))
    terms = csr_array((value, (row, pair)))
    return np.array([np.bincount(terms.indices, power(terms.data).astype(float) ** n, pairs) for n in (1, 2)])


def _spectra(held: list[tuple[Array, Array, Array]], detunings: Array) -> list[tuple[int, Array]]:
    keys, values, lengths = (np.concatenate(part) for part in zip(*held, strict=True))

    def spectrum(rows: Array) -> Array:
        if len(rows) * len(detunings) < _DIRECT:
            return np.einsum("e,ew->w", values[rows], np.exp(1j * np.outer(lengths[rows], detunings)))
        return finufft.nufft1d3(lengths[rows], values[rows].astype(complex), detunings, eps=1e-6, nthreads=1)

    return [(int(keys[rows[0]]), spectrum(rows)) for rows in groups(keys)]
