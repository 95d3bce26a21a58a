"""Parameters by the names that users give, and by the keys of ``mi.traverse``."""

from __future__ import annotations

from collections.abc import Sequence

import mitsuba as mi

from mi_speckle.differentiation.parameters.parameter import Holder, Parameter
from mi_speckle.errors import SpeckleError, warn

_SYNONYMS = {"mu_s": "sigma_s", "mu_a": "sigma_a", "mu_t": "sigma_t"}
_SUPPORTED = (
    "Derivatives are with respect to a medium's sigma_t and albedo, the g of hg, the values of tabphase, the weight of "
    "blendphase, and the diffusion and velocity of moving, each as one number or a grid of them; or to a labelvolume's "
    "mu_a, mu_s and diffusion."
)


def holder_of(parameters: mi.SceneParameters, key: str) -> Holder:
    """``moving`` shows the parameters of the phase function in it as its own."""
    owner, name = parameters.properties[key][2], key.rpartition(".")[2]
    return (owner.nested if hasattr(owner, "motion") and name in ("g", "values") else owner).ptr, name


def held_by(known: Sequence[Parameter], parameters: mi.SceneParameters, key: str) -> list[Parameter]:
    """Mitsuba may share one object between media."""
    found = _distinct([parameter for parameter in known if parameter.holder == holder_of(parameters, key)])
    if not found or any(p.value.ndim == 4 and p.value.shape[3] > 1 and not p.name.endswith("velocity") for p in found):
        raise SpeckleError(f"{key} cannot be differentiated. {_SUPPORTED} Switch its gradients off.")
    return found


def matching(known: Sequence[Parameter], name: str, scene: mi.Scene) -> list[Parameter]:
    """Those with that name, or with one that it shortens. It may be a key of ``mi.traverse`` as well."""
    words = [_SYNONYMS.get(word, word) for word in str(name).split(".")]

    def is_shortened(parameter: Parameter) -> bool:
        *start, last = parameter.name.split(".")
        rest = iter(start)
        return last == words[-1] and all(word in rest for word in words[:-1])

    found = [parameter for parameter in known if parameter.name.split(".") == words] or list(
        filter(is_shortened, known)
    )
    if not found and name in (parameters := mi.traverse(scene)):
        found = [parameter for parameter in known if parameter.holder == holder_of(parameters, name)]
    if not found:
        raise SpeckleError(
            f"{name!r} is no parameter that can be differentiated. Choose among: {', '.join(p.name for p in known)}."
        )
    return _distinct(found)


def named(known: Sequence[Parameter], names: Sequence[str], scene: mi.Scene) -> list[Parameter]:
    """One for each name."""
    chosen = []
    for name in names:
        first, *others = matching(known, name, scene)
        if others:
            raise SpeckleError(f"{name!r} could be {' or '.join(p.name for p in (first, *others))}. Say which.")
        chosen.append(first)
    for name, parameter in zip(names, chosen, strict=True):
        twins = [other.name for other in known if _identity(other) == _identity(parameter) and other is not parameter]
        mend = "Mitsuba merges media that are alike; load the scene with optimize=False to keep them apart."
        if len(same := [n for n, p in zip(names, chosen, strict=True) if _identity(p) == _identity(parameter)]) > 1:
            raise SpeckleError(f"{' and '.join(same)} are one and the same parameter. {mend if twins else 'Keep one.'}")
        if twins and "." in name:
            warn(f"{name} is also {' and '.join(twins)}, as the bodies share their medium. {mend}")
    return chosen


def _identity(parameter: Parameter) -> tuple[int, str, tuple[int, ...]]:
    return parameter.medium, parameter.name.partition(".")[2], parameter.kinds


def _distinct(parameters: list[Parameter]) -> list[Parameter]:
    return list({_identity(parameter): parameter for parameter in parameters[::-1]}.values())[::-1]
