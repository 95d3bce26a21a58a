"""The scenes that are installed with the package."""

import importlib
from pathlib import Path

from mi_speckle.errors import SpeckleError


def installed_scenes() -> dict[str, Path]:
    folder = Path(importlib.import_module("mi_speckle.scenes").__path__[0])
    return {path.stem: path for path in sorted(folder.glob("*.xml"))}


def scene_path(name: str) -> str:
    """The path of an installed scene, such as ``"slab"``, ready for ``mi.load_file``."""
    scenes = installed_scenes()
    path = scenes.get(name.removesuffix(".xml"))
    if path is None:
        raise SpeckleError(f"No installed scene is called {name!r}. Choose one of: {', '.join(scenes)}.")
    return str(path)
