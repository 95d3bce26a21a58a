"""Looking into Mitsuba's objects."""

from __future__ import annotations

from typing import Any

import mitsuba as mi
import numpy as np


def members(instance: mi.Object) -> dict[str, Any]:
    """The parameters and child objects of one object; ``mi.traverse`` gives only the leaves."""
    found: dict[str, Any] = {}

    class Collector(mi.TraversalCallback):
        def put(self, name: str, value: Any, flags: Any, cpp_type: Any = None) -> None:
            found[name] = value

        put_value = put_object = put

    instance.traverse(Collector())
    parameters = mi.traverse(instance)
    return {name: parameters.get(name, value) for name, value in found.items()}


def scalar(value: Any) -> float:
    return float(np.array(value).item())


def given_id(instance: mi.Object) -> str:
    """Empty unless the scene gives one."""
    return "" if instance.id().startswith(("_unnamed", "_arg")) else instance.id()


def describe(instance: mi.Object, role: str) -> str:
    """A name for messages: the id, where the scene gives one, and the class."""
    if name := given_id(instance):
        return f"{role} {name!r} ({instance.class_name()})"
    return f"{role} ({instance.class_name()})"


def are_alike(first: mi.Object, second: mi.Object) -> bool:
    """Whether two objects print the same and hold the same values, as copies of one description do."""
    a, b = mi.traverse(first), mi.traverse(second)
    if str(first) != str(second) or list(a.keys()) != list(b.keys()):
        return False
    return all(np.array_equal(a[key], b[key]) for key in a.keys())  # noqa: SIM118  (it is no dict)
