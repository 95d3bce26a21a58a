"""The code that the plugins share, and their registration with Mitsuba.

A plugin's base class changes with the variant, so plugins share functions and decorators, and no base classes.
"""

import importlib
import pkgutil
import sys

import mitsuba as mi

from mi_speckle.scene.loaders import wrap_loaders


def install() -> None:
    """Registers the plugins with the active variant, and with every variant that becomes active later."""
    mi.detail.add_variant_callback(_register)
    if mi.variant() is not None:
        _register(None, mi.variant())


def _register(old_variant: str | None, new_variant: str) -> None:
    package = importlib.import_module("mi_speckle.plugins")
    modules = list(pkgutil.iter_modules(package.__path__, f"{package.__name__}."))
    for module in modules:
        # A plugin derives from a class of the active variant, so its file runs again at each switch.
        if module.name in sys.modules:
            importlib.reload(sys.modules[module.name])
        else:
            importlib.import_module(module.name)
    wrap_loaders(["stl", *(module.name.rpartition(".")[2] for module in modules)])
