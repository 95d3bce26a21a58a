"""Laser speckle in scattering media for Mitsuba 3. Importing this package registers its plugins.

The names in ``__all__`` are the public interface, with those of ``analysis``, ``plots`` and ``reference``.
The other submodules are private.
"""

from importlib import import_module as _import_module
from pathlib import Path as _Path

from mi_speckle import analysis, reference
from mi_speckle.bindings import install as _install
from mi_speckle.differentiation.api import derivatives, sensitivity
from mi_speckle.errors import Interrupted, SpeckleError, SpeckleWarning
from mi_speckle.fitting.api import fit
from mi_speckle.io.files import load, save, save_stack
from mi_speckle.io.merging import merge
from mi_speckle.media.mie import bulk_parameters
from mi_speckle.rendering import render, single_scattering
from mi_speckle.scene.loaders import scene_path
from mi_speckle.scene.vessels import vessel_medium
from mi_speckle.sweeping import sweep
from mi_speckle.training import training_set
from mi_speckle.version import __version__

__all__ = [
    "Interrupted",
    "SpeckleError",
    "SpeckleWarning",
    "__version__",
    "analysis",
    "bulk_parameters",
    "derivatives",
    "fit",
    "load",
    "merge",
    "reference",
    "render",
    "save",
    "save_stack",
    "scene_path",
    "sensitivity",
    "single_scattering",
    "sweep",
    "training_set",
    "vessel_medium",
]


def __getattr__(name: str) -> object:
    if name != "plots":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _import_module(f"{__name__}.plots")  # on first use, as Matplotlib is slow to import


if not (_Path(__file__).parent / "plugins").is_dir():
    # In a checkout, plugins/ and scenes/ lie beside this folder rather than inside it.
    __path__.append(str(_Path(__file__).parent.parent))

_install()
