"""Lists of the places where paths begin and end.

Legs know two kinds of endpoint: a direction, at infinity, and a point. A source or sensor is a list of those. The
classes here hold that data. Each part of the renderer that needs more has a *hook*: a ``functools.singledispatch``
function whose body serves plain directions and points. A beam, camera or fibre in ``endpoints`` registers its own
version of the hook, so no other code asks for its kind.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.spatial import KDTree

from mi_speckle import tuning
from mi_speckle.arrays import Array, spaced_indices
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.problem.pixels import Grid
from mi_speckle.problem.settings import Settings

ESTIMATORS = LEGS, PHOTONS, GUIDED_PHOTONS = "legs", "photons", "guided photons"

MEAN = "mean"

Kind = TypeVar("Kind", bound="Endpoints")


@dataclass(frozen=True)
class Endpoints:
    """A list of n directions and points, one in each row.

    Attributes:
        vectors: n x 3. A position in scene units where ``is_point``; otherwise a unit direction of travel.
        is_point: n flags, true for a point and false for a direction.
        amplitude: n real factors on the field: a source's strength, or a view's gain.
        angles: n angles in degrees, if the list was given as angles.
        grid: The layout of the rows as pixels, if they form an image.
        footprint: n objects, each None or the ``Footprint`` within which that row launches walks.
    """

    vectors: Array
    is_point: Array
    amplitude: Array
    angles: Array | None = None
    grid: Grid | None = None
    footprint: Array | None = None

    role: ClassVar[str] = "endpoint"

    @classmethod
    def of(cls: type[Kind], vectors: Array, *, points: bool, amplitude: float = 1.0, **others: Any) -> Kind:
        return cls(vectors, np.full(len(vectors), points), np.full(len(vectors), amplitude), **others)

    @staticmethod
    def join(parts: Sequence[Endpoints]) -> Endpoints:
        """Several lists as one list of plain directions and points."""
        footprints = [np.full(len(part), None) if part.footprint is None else part.footprint for part in parts]
        vectors, is_point, amplitude = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("vectors", "is_point", "amplitude")
        )
        has_any = any(part.footprint is not None for part in parts)
        return Endpoints(vectors, is_point, amplitude, footprint=np.concatenate(footprints) if has_any else None)

    def __len__(self) -> int:
        return len(self.vectors)

    def take(self: Kind, rows: Array | slice) -> Kind:
        return replace(
            self,
            vectors=self.vectors[rows],
            is_point=self.is_point[rows],
            amplitude=self.amplitude[rows],
            angles=None,
            grid=None,
            footprint=None if self.footprint is None else self.footprint[rows],
        )

    def reversed(self: Kind) -> Kind:
        """The endpoints with the light travelling in the opposite direction: sources as views, or views as sources."""
        return replace(self, vectors=np.where(self.is_point[:, None], self.vectors, -self.vectors))

    @property
    def middle(self) -> int:
        """The number of the middle row; for an image, the row of the middle pixel."""
        height, width = self.grid.shape if self.grid else (1, len(self))
        return height // 2 * width + width // 2

    def in_scene(self: Kind, boundary: Boundary, settings: Settings) -> Kind:
        """The endpoints, checked against the bodies and the settings, and adapted to them."""
        if settings.dimension == 3:
            return self
        vectors = self.vectors.copy()
        # The allowance is for the rounding that a single-precision rotation leaves.
        off_plane = np.abs(vectors[:, 1]) > 1e-6 * np.linalg.norm(vectors, axis=1)
        if off_plane.any():
            row = int(np.argmax(off_plane))
            raise SpeckleError(
                f"dimension is 2, but {self.role} {row}, {vectors[row]}, leaves the plane y = 0. "
                "Set its y to 0; a grid needs a film of height 1."
            )
        vectors[:, 1] = 0
        return replace(self, vectors=vectors)

    def variables(self) -> dict[str, Any]:
        """The variables that these endpoints add to a result, by name.

        Each is an array with a number or vector for each row, or a tuple of an array and its further axes' names.
        """
        return {}

    def nearest_among(self, rows: Array) -> Array:
        """For each endpoint, the index into ``rows`` of the endpoint that is most like it."""
        places = self.vectors if self.centres is None else np.column_stack([self.vectors, self.centres])
        nearest = KDTree(places[rows]).query(places)[1]
        nearest[rows] = np.arange(len(rows))
        return nearest

    @property
    def fingerprint_items(self) -> tuple[Any, ...]:
        """The values that identify this list in a problem's fingerprint."""
        return self.vectors, self.is_point, self.amplitude

    @property
    def is_confined(self) -> bool:
        """Whether some rows light or see only a part of the bodies."""
        return self.footprint is not None or self.centres is not None

    def obstacles(self, boundary: Boundary) -> dict[str, str]:
        """The estimators that cannot serve these endpoints, and ``MEAN`` if they have no mean, each with the reason."""
        return {}

    @property
    def positions(self) -> Array:
        """m x 3: the positions of the endpoints that are points in the scene, and so lie in some region."""
        return self.vectors[self.is_point]

    @property
    def centres(self) -> Array | None:
        """n x 3: the point where each direction's light is concentrated. None if all the waves are infinitely wide."""
        return None

    @property
    def place_count(self) -> int:
        """The number of separate places that the list's light comes from or is concentrated in."""
        return len(self) if self.is_point.any() else 1

    def divergences(self, wavelength: float) -> Array:
        """For each endpoint, the angular spread of the light about the endpoint's direction, in radians."""
        return np.zeros(len(self))

    @property
    def guiding_rows(self) -> Array:
        """The rows whose rays stand for all rows when walks are guided."""
        return spaced_indices(len(self), tuning.MOST_GUIDING_ENDS)


def coincide(points: np.ndarray, position: np.ndarray) -> np.ndarray:
    """For each of ``points``, whether it equals ``position`` to the single precision of a stock emitter."""
    return np.linalg.norm(points - position, axis=-1) <= 2e-7 * np.linalg.norm(position)
