"""What a sensor's lens does to terms. A sensor without a lens leaves them as they are."""

from __future__ import annotations

from functools import singledispatch
from typing import Protocol

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.legs.interface import Legs
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.terms.connections import Connector
from mi_speckle.terms.factors import Factors


class Optics(Protocol):
    """A linear map from the views that legs reach to those of the result."""

    def pairs(self, values: Array, wavelength: float) -> Array:
        """Maps the last axis of ``values`` from sources x (views that legs reach) to the result's pairs."""

    def terms(self, traced: Factors, wavelength: float) -> Factors:
        """Maps terms from the views that legs reach to the result's views."""

    def transposed(self, view: Array, single: Array, wavelength: float) -> tuple[Array, Array]:
        """Applies the transpose of the map of ``terms`` to ``Factors.view`` and ``Factors.single``."""


class Blurs(Protocol):
    """Where on an image the light of each vertex falls."""

    sides: int  # the number of the image's axes: 1 or 2

    def of(self, connector: Connector, legs: Legs) -> Array:
        """Vertices x (the place along each side, and the radius), in speckle grains. ``legs`` lead to one view."""


@singledispatch
def optics_of(views: Sensor, problem: Problem) -> Optics | None:
    """Hook: the lens that maps ``views.before_optics`` to ``views``; None if there is no lens."""
    return None


@singledispatch
def blurs_of(views: Sensor, problem: Problem) -> Blurs | None:
    """Hook: the blurs on the image, for the views before a lens. None if each term reaches every view."""
    return None


def grains_within(blurs: Array) -> Array:
    """The number of speckle grains that each blur covers."""
    radius = blurs[:, -1]
    return 1 + (np.pi * radius**2 if blurs.shape[1] == 3 else 2 * radius)
