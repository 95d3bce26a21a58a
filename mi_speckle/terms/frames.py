"""Terms at other times and wavelengths.

Walks and weights stay as they are. A vertex that turns the wave by q = k n (w_in - w_out) and moves by d adds the phase
q . d. A change dk of the wavenumber adds the phase dk x (optical length). The legs compute their parts of both phases.
The rest is common to a sub-path and its reversed path.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Column, phasor, take, upload
from mi_speckle.legs.perturbation import Perturbation, perturbed
from mi_speckle.paths.motions import Motions
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.paths.walk import LONGEST_WALK, MOTION_STREAM, stream
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.variables import Frame
from mi_speckle.terms.terms import Terms


@dataclass
class _Jitter:
    """The Brownian shift of each vertex, and the change of the optical length between the ends of its sub-path."""

    shift: mi.Vector3d
    path: mi.Float64


class Frames:
    """Turns the terms of a render's first frame into the terms of its other frames."""

    def __init__(self, problem: Problem, motions: Motions):
        """``motions`` are the motions of the vertices at which legs begin."""
        self._settings, self._motions = problem.settings, motions
        self._index = Column(mi.Float64, problem.boundary.indices)
        self._lags, self._frames = self._settings.lags, self._settings.field_frames
        self._clocks = problem.built(scattering_of).motions.clocks if self._settings.has_lags else []

    def of_field(self, terms: Terms, frames: Sequence[Frame] = ()) -> Iterator[tuple[int, Terms]]:
        """Yields each frame's number in a field, and the terms in that frame. The particles take one random course.

        Other ``frames`` may stand for the field's. They must have every time at one wavelength, then at the next.
        """
        if not self._settings.has_frames:
            yield 0, terms
            return
        for moment, jitter in self._courses(terms, self._lags):
            for frame in (frames or self._frames)[moment :: len(self._lags)]:
                yield frame.number, self.at(terms, frame, jitter)

    def farthest(self, terms: Terms) -> Terms:
        """The terms in a frame like that frame of the field whose phases vary fastest from view to view."""
        if not self._settings.has_frames:
            return terms
        *_, (_, jitter) = self._courses(terms, [min(self._lags), max(self._lags)])
        return self.at(terms, Frame("field", 0, min(self._settings.all_wavelengths), max(self._lags, key=abs)), jitter)

    def of_covariance(self, terms: Terms, exposed_lags: Iterable[float] = ()) -> Iterator[tuple[Frame, Terms]]:
        """The terms in each frame, averaged over the Brownian motion, which is all that a covariance needs."""
        exposed = [Frame("exposure", n, self._settings.wavelength, float(lag)) for n, lag in enumerate(exposed_lags)]
        for frame in self._settings.covariance_frames + exposed:
            yield frame, terms if frame.axis is None else self.at(terms, frame)

    def _courses(self, terms: Terms, lags: Sequence[float]) -> Iterator[tuple[int, _Jitter]]:
        """Yields each lag's index and Brownian displacements, in the order of time.

        A vertex's course depends only on the seed, its walk and its depth.
        """
        vertices, walk = terms.connector.vertices, terms.rows.walk
        assert vertices.history is not None
        first_walk = int(walk[0])
        lanes = mi.UInt64(upload(mi.UInt32, walk - first_walk)) * LONGEST_WALK + mi.UInt64(vertices.depth - 1)
        rng = stream(terms.seed, MOTION_STREAM, first_walk * LONGEST_WALK % 2**64, lanes)
        diffusion = self._motions.diffusion(vertices.kind, vertices.position)
        jitter, now = _Jitter(mi.Vector3d(0), mi.Float64(0)), min(lags)
        for moment in np.argsort(lags).tolist():
            if self._clocks:  # in a field, the only clock is that of Brownian motion
                step, now = dr.opaque(mi.Float64, 2 * (lags[moment] - now)), lags[moment]
                *normals, along = (mi.Float64(rng.next_float32_normal()) for _ in range(4))
                jitter = _Jitter(
                    jitter.shift + mi.Vector3d(*normals) * dr.sqrt(step * diffusion),
                    jitter.path + along * dr.sqrt(step * vertices.history.spreads[0]),
                )
                dr.eval(jitter, rng)
            yield moment, jitter

    def at(self, terms: Terms, frame: Frame, jitter: _Jitter | None = None) -> Terms:
        """The terms in one frame: after a Brownian ``jitter``, or else averaged over the Brownian motion."""
        vertices, wavelength, lag = terms.connector.vertices, frame.wavelength, frame.lag
        history, index, time = vertices.history, self._index[vertices.region], dr.opaque(mi.Float64, lag)
        assert history is not None
        inverse_wavelength = dr.opaque(mi.Float64, 1 / wavelength)
        detuning = dr.opaque(mi.Float64, 1 / wavelength - 1 / self._settings.wavelength)
        velocity = self._motions.velocity(vertices.kind, vertices.position)
        shift, path, kept = velocity * time, (0 if history.drift is None else history.drift) * time, mi.Float(1)
        connector = terms.connector
        if jitter is not None:
            shift, path = shift + jitter.shift, path + jitter.path
        elif self._clocks:
            rates = [(dr.two_pi * inverse_wavelength) ** 2 * dr.opaque(mi.Float64, float(c(lag))) for c in self._clocks]
            kept = dr.exp(-mi.Float(sum(rate * spread for rate, spread in zip(rates, history.spreads, strict=True))))
            # The ends of a photon's path do not diffuse.
            ends = zip(rates, self._motions.diffusions(vertices.kind, vertices.position), strict=False)
            connector = connector.blurred(mi.Float(sum(rate * index**2 * diffusion for rate, diffusion in ends)))
        end = index * dr.dot(mi.Vector3d(vertices.arrival), shift)
        dr.eval(shift, index, end)
        path += end + take(end, terms.first)
        length = 0 if history.length is None else history.length
        weight_root = terms.weight_root * phasor(path * inverse_wavelength + length * detuning) * kept
        perturbation = Perturbation(inverse_wavelength, detuning, shift, index)
        sources = perturbed(terms.sources, perturbation)
        dr.eval(weight_root)
        return replace(
            terms,
            connector=connector,
            sources=sources,
            views=perturbed(terms.views, perturbation),
            known_source=None,
            weight_root=weight_root,
            wavelength=wavelength,
            perturbation=perturbation,
            lengthening=path,
        )
