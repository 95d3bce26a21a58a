"""The estimates that a covariance's result can hold. Films, derivatives and results all take their list from here."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Frame:
    """The scene at one time and wavelength. A covariance relates its first frame to each of the others.

    Attributes:
        axis: The result's axis along which it lies, "time" or "wavelength"; None for the first frame. The lags
            over which exposures are integrated have "exposure". The frames of a field have "field".
        number: Its place along that axis.
        wavelength: In scene units.
        lag: The time since the first frame.
    """

    axis: str | None
    number: int
    wavelength: float
    lag: float


@dataclass(frozen=True)
class Variable:
    """A sum over the paths. It has an entry for each (source, view) pair, and then the ``axes``.

    Attributes:
        name: In a result, where its standard error has the ending ``_stderr``.
        along: "time" or "wavelength" if it has an entry for each such frame, or "exposure".
        is_correlation: Whether it is the first frame's field times the conjugate of each frame's, and so is complex.
            With ``entries=all`` it is a matrix between the pairs. Otherwise it is each frame's own power.
        is_gated: Whether it has an entry for each gate of optical length.
        is_ratio: Whether it is the same for any strength of the source.
        weighted_by: The name of a sum in a path's ``History``, by which the path's power is multiplied.
    """

    name: str
    along: str | None = None
    is_correlation: bool = False
    is_gated: bool = False
    is_ratio: bool = False
    weighted_by: str | None = None

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(axis for axis in (self.along, "gate" if self.is_gated else None) if axis)

    @property
    def dtype(self) -> type:
        return complex if self.is_correlation else float


COVARIANCE, VARIANCE = Variable("covariance", is_correlation=True), Variable("variance")

# The first that a render has is its main one.
VARIABLES = {
    variable.name: variable
    for variable in (
        Variable("temporal_covariance", "time", is_correlation=True),
        Variable("spectral_covariance", "wavelength", is_correlation=True),
        COVARIANCE,
        VARIANCE,
        Variable("spectral_variance", "wavelength"),
        Variable("gated_variance", is_gated=True),
        Variable("gated_temporal_covariance", "time", is_correlation=True, is_gated=True),
        Variable("contrast", "exposure", is_ratio=True),
    )
}
