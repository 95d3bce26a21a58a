"""The source ``wavefront``. Each pixel of its images is a beamlet: about its own place, or its own direction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import mitsuba as mi
import numpy as np
from scipy import sparse

from mi_speckle.arrays import Array, unit
from mi_speckle.endpoints.beam.axes import WIDEST_APERTURE, WIDEST_DIVERGENCE, BeamAxes
from mi_speckle.endpoints.beam.beamlets import Beamlets
from mi_speckle.endpoints.beam.mixtures import mixtures_of
from mi_speckle.endpoints.beam.spectrogram import MixedImages
from mi_speckle.endpoints.layouts import read_rotation
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.inputs.images import read_images, refuse_too_large
from mi_speckle.inputs.introspection import grey_property
from mi_speckle.inputs.properties import Reader
from mi_speckle.legs.apparent_depth import apparent_shifts
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source


@dataclass(frozen=True, kw_only=True)
class Images(Source):
    """As the scene gives them. Their beamlets depend on the wavelength."""

    follows_its_vector = False

    values: Array | None  # images x rows x columns; None where each pixel is a source
    lit: Array  # rows x columns
    centre: Array
    across: Array  # 2 x 3: along the columns and the rows
    step: float  # from pixel to pixel: a length, or in a pupil that of the direction's cosines
    is_pupil: bool
    spot: float
    in_sample: bool  # whether the centre is the true one, after refraction

    def in_scene(self, boundary: Boundary, settings: Settings) -> Source:  # type: ignore[override]
        wavelength, sides, axis = settings.wavelength, settings.dimension - 1, self.vectors[0]
        if sides == 1 and len(self.lit) > 1:
            raise SpeckleError(f"dimension is 2, but the wavefront has {len(self.lit)} rows. Give it one.")
        pixels = np.argwhere(self.lit)
        places = (pixels - (np.array(self.lit.shape) - 1) / 2)[:, ::-1] * self.step
        offsets, radius = places @ self.across, self.spot * self.step
        spread = max(2 * np.sqrt(np.square(places).sum(axis=1).mean() / sides), radius)  # of a Gaussian like it
        waist, whole = (wavelength / (np.pi * size) if self.is_pupil else size for size in (radius, spread))
        cosines = np.sqrt(1 - np.square(places).sum(axis=1)) if self.is_pupil else np.ones(len(pixels))
        waists = waist * np.sqrt(cosines)  # towards a pupil's rim, a pixel spans more solid angle
        divergence = wavelength / (np.pi * waists.min())
        if divergence * max(settings.all_wavelengths) / wavelength > WIDEST_DIVERGENCE:
            mend = (
                "more pixels, or a smaller aperture"
                if self.is_pupil
                else "larger pixels, or put its transform in a pupil"
            )
            raise SpeckleError(
                f"wavefront: the light of one pixel spreads by {divergence:.2g} radians, and {WIDEST_DIVERGENCE} is "
                f"the limit. Give {mend}; check the units of to_world."
            )
        centre = self.centre
        if self.in_sample:
            centre = centre + apparent_shifts(boundary, centre[None], axis[None], "wavefront")[0]
        if self.is_pupil:
            directions, foci = offsets + cosines[:, None] * axis, centre + 0 * offsets
        else:
            directions, foci = axis + 0 * offsets, centre + offsets
        share = 1 / _circle(self.lit.shape).sum() if self.is_pupil else (np.pi * self.spot**2) ** (-sides / 2)
        shape = {"waist": waists, "focus": foci}
        beamlets = Beamlets.of(directions, points=False, amplitude=self.amplitude[0] * share, pixels=pixels, **shape)
        if self.values is None:
            return beamlets.in_scene(boundary, settings)
        like = BeamAxes(
            self.vectors,
            self.is_point,
            self.amplitude,
            waist=np.full(len(self), whole),
            focus=centre + 0 * self.vectors,
        )
        mixing = sparse.csr_array(self.values[:, self.lit] * share)
        own: dict[str, Any] = vars(mixtures_of(beamlets, mixing, like, settings)) | {"images": self.values}
        layout = {name: getattr(self, name) for name in ("across", "step", "is_pupil", "spot")}
        return MixedImages(**own, **layout).in_scene(boundary, settings)


def read_wavefront(props: mi.Properties) -> Images:
    reader = Reader(props)
    values = _read_values(reader)
    if values is None:
        width = reader.integer("width", least=1)
        shape = reader.integer("height", width, least=1), width
    else:
        shape = values.shape[1:]
        if any(
            key in reader and reader.integer(key, least=1) != size
            for key, size in zip(("height", "width"), shape, strict=True)
        ):
            raise reader.error(f"its images have {shape[0]} rows and {shape[1]} columns. Remove width and height.")
    refuse_too_large(reader.name, (1 if values is None else len(values), *shape))
    to_world, is_pupil = reader.to_world(), "numerical_aperture" in reader
    frame, step = _pupil(reader, shape) if is_pupil else _plane(reader, shape)
    lit = _circle(shape) if is_pupil else np.ones(shape, bool)
    lit = lit if values is None else lit & values.any(axis=0)
    if not lit.any():
        raise reader.error("it is dark wherever light could pass. Give it an amplitude above 0.")
    spot, strength = reader.number("spot", 0.75, above=0), np.sqrt(grey_property(reader, "irradiance", 1.0))
    axes = np.tile(frame[2], (lit.sum() if values is None else len(values), 1))
    layout = {"centre": to_world[:3, 3], "across": frame[:2], "step": step, "is_pupil": is_pupil, "spot": spot}
    layout["in_sample"] = reader.flag("in_sample", False)
    return Images.of(axes, points=False, amplitude=strength, values=values, lit=lit, **layout)


def _read_values(reader: Reader) -> Array | None:
    amplitude = read_images(reader, "amplitude", "filename", is_phase=False)
    phase = read_images(reader, "phase", "phase_filename", is_phase=True)
    if phase is None:
        return None if amplitude is None else amplitude.astype(np.complex64)
    if amplitude is not None and (amplitude.shape[1:] != phase.shape[1:] or len({1, len(amplitude), len(phase)}) > 2):
        raise reader.error(f"its amplitude is {amplitude.shape}, and its phase {phase.shape}. Give both one size.")
    return (np.exp(1j * phase) * (1 if amplitude is None else amplitude)).astype(np.complex64)


def _pupil(reader: Reader, shape: tuple[int, ...]) -> tuple[Array, float]:
    aperture = reader.number("numerical_aperture", above=0)
    if aperture > WIDEST_APERTURE:
        raise reader.error(
            f"numerical_aperture is {aperture:g}, at which polarisation matters. Give {WIDEST_APERTURE} or less."
        )
    if shape[0] not in (1, shape[1]):
        raise reader.error(f"its images are {shape[0]} x {shape[1]}, but a pupil is round. Crop them to a square.")
    return read_rotation(reader, "numerical_aperture sets the size of a pupil").T, 2 * aperture / shape[1]


def _plane(reader: Reader, shape: tuple[int, ...]) -> tuple[Array, float]:
    if "to_world" not in reader:
        raise reader.error("to_world is missing. Give one that scales the square from -1 to 1 to the image.")
    linear = reader.to_world()[:3, :3]
    steps = 2 * np.linalg.norm(linear[:, :2], axis=0) / shape[::-1]
    if not np.linalg.det(linear) or not np.allclose(unit(linear.T) @ unit(linear.T).T, np.eye(3), atol=1e-4):
        raise reader.error("to_world shears or flattens it. Scale it before you rotate it.")
    if shape[0] > 1 and abs(steps[1] / steps[0] - 1) > 1e-3:
        raise reader.error(f"its pixels are {steps[0]:.4g} x {steps[1]:.4g}. Scale to_world so that they are square.")
    left, _, right = np.linalg.svd(unit(linear.T))
    return left @ right, float(steps[0])


def _circle(shape: tuple[int, ...]) -> Array:
    """The pixels whose centres lie in the pupil."""
    y, x = ((2 * np.arange(size) + 1 - size) / shape[1] for size in shape)
    return np.hypot(x, y[:, None]) < 1
