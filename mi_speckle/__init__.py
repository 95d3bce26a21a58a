"""Laser speckle in scattering media for Mitsuba 3. Importing this package registers its plugins.

The names in ``__all__`` are the public interface; the submodules are private.
"""

from pathlib import Path as _Path

from .errors import SpeckleError, SpeckleWarning
from .files import load, save
from .model.mie import bulk_parameters
from .registration import install as _install
from .rendering import render
from .scene_files import scene_path
from .version import __version__

__all__ = ["SpeckleError", "SpeckleWarning", "__version__", "bulk_parameters", "load", "render", "save", "scene_path"]

if not (_Path(__file__).parent / "plugins").is_dir():
    # In a checkout, plugins/ and scenes/ lie beside this folder rather than inside it.
    __path__.append(str(_Path(__file__).parent.parent))

_install()
