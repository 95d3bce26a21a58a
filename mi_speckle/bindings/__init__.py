"""What the plugins share, and their registration."""

import importlib
import pkgutil
import sys

import mitsuba as mi

from mi_speckle.scene.loaders import wrap_loaders


def install() -> None:
    mi.detail.add_variant_callback(_register)
    if mi.variant() is not None:
        _register(None, mi.variant())


def _register(old_variant: str | None, new_variant: str) -> None:
    package = importlib.import_module("mi_speckle.plugins")
    modules = list(pkgutil.iter_modules(package.__path__, f"{package.__name__}."))
    for module in modules:
        # A plugin derives from the active variant's base class, so its file runs once a switch.
        if module.name in sys.modules:
            importlib.reload(sys.modules[module.name])
        else:
            importlib.import_module(module.name)
    wrap_loaders(["stl", *(module.name.rpartition(".")[2] for module in modules)])
