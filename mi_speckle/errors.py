"""The exceptions and warnings of mi-speckle."""

import sys
import warnings

import xarray as xr


class SpeckleError(ValueError):
    """Bad or unsupported input. The message names the object, the cause and how to fix it."""


class LoadError(SpeckleError, RuntimeError):
    """Bad input that is found while a scene is loaded. It is a RuntimeError, as Mitsuba's loading errors are."""


class NoLegs(SpeckleError):
    """The estimator by legs cannot render this scene. The estimator by photons may be able to."""

    def __init__(self, cause: str, remedy: str = ""):
        super().__init__(f"{cause}. {remedy}" if remedy else cause)
        self.cause = cause


class SpeckleWarning(UserWarning):
    """The render went on, but its result may not be what was meant."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a render. ``result`` holds the partial result, with its true number of samples."""

    def __init__(self, result: xr.Dataset):
        super().__init__()
        self.result = result


def warn(message: str) -> None:
    """Issues a ``SpeckleWarning`` that points to the line of the user's code that called this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in (
        __package__,
        "functools",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpeckleWarning, stacklevel=level)
