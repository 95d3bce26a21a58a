"""What mi-speckle raises and warns."""

import sys
import warnings

import xarray as xr


class SpeckleError(ValueError):
    """Bad or unsupported input. The message names the object, the cause and how to fix it."""


class LoadError(SpeckleError, RuntimeError):
    """A refusal while a scene is loaded. Mitsuba's own are RuntimeErrors."""


class NoLegs(SpeckleError):
    """Legs cannot be solved for in this scene, though photons may do."""

    def __init__(self, cause: str, remedy: str = ""):
        super().__init__(f"{cause}. {remedy}" if remedy else cause)
        self.cause = cause


class SpeckleWarning(UserWarning):
    """The render went on, but its result may not be what was meant."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a render. ``result`` holds what there is, with its true number of samples."""

    def __init__(self, result: xr.Dataset):
        super().__init__()
        self.result = result


def warn(message: str) -> None:
    """The warning names the line that has called this package, which is the one that the user can change."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpeckleWarning, stacklevel=level)
