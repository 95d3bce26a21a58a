"""Units in the titles of columns, and their conversion to the scene's unit. An unknown unit is refused by name."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

from mi_speckle.errors import SpeckleError, warn

LENGTH_UNITS = ("m", "cm", "mm", "um", "nm")
NOTE = "_scene_unit"  # the parameter in which a plugin is told the scene's unit
# 200 nm in each unit. The ranges from 200 nm to 2000 nm in the different units do not overlap.
_MIN_WAVELENGTH = {"m": 2e-7, "cm": 2e-5, "mm": 2e-4, "um": 0.2, "nm": 200.0}
_SET_UNIT = f"Set the integrator's length_unit to the scene's unit ({', '.join(LENGTH_UNITS)})"

_PREFIX = r"(?:[cmunpf]|mu|centi|milli|micro|nano|pico|femto)?"
_WORD = (
    rf"(?:{_PREFIX}(?:m|met(?:er|re)s?|s|secs?|seconds?|rad|radians?)|microns?|inch(?:es)?|min|mins|minutes?|hours?"
    r"|deg|degs|degrees?|[km]?hz|[dk]m|ft|feet|px|pixels?|voxels?)"
)
_FACTOR = rf"{_WORD}(?:\^?-?\d)?"
_SCALE = r"(?:[x*] ?)?(?:10\^[+-]?\d\d?|10-\d\d?|1e[+-]?\d\d?)"
_PER = r"(?: ?/ ?|[ _]?per[ _]?|[ _]?inv(?:erse)?[ _]?)"
# Without brackets, the end of a title is a unit only if it consists of these common units.
_BARE_UNIT = re.compile(rf"(?:{_SCALE} ?)?(?:1?{_PER})?{_FACTOR}(?:(?:{_PER}|[ _*]){_FACTOR})*", re.IGNORECASE)
_BRACKETS = re.compile(r"[(\[{]((?:[^()\[\]{}]|\([^()]*\)|\{[^{}]*\})*)[)\]}]")
_ARGUMENT = re.compile(r"(?:[d\u0394]|delta ?)?(?:t|tau|τ|theta|θ|ϑ|phi|φ|ϕ|lambda|λ|[qrxyz])(?:,.*)?", re.IGNORECASE)
_NO_UNIT = re.compile(
    r"[-\u2013\u2014]*|1|none|(unit|dimension)less|a\.? ?u\.?|arb\.?( units?)?|(per |1?/ ?)?scene units?", re.IGNORECASE
)
# Pint gives these words another meaning than a laboratory does. Its px is 1/96 inch, and its grad is not a degree.
_MISREAD_BY_PINT = re.compile(r"\b(px|pts?|points?|pc|ch|au|a|d|grad|th)\b")
_SYMBOLS_WITH_S = ("u", "mu", "sigma", "\u03c3")  # the s in mu_s does not mean seconds
_SUPERSCRIPTS = re.compile("[⁻⁺]?[⁰¹²³⁴-⁹]+")
_SIGNS = str.maketrans(
    {"\u03bc": "u", "\u039c": "u", "\u2212": "-", "\u2013": "-", "\u00d7": "x", "\u00b7": "*", "\u22c5": "*"}
    | {"\u2044": "/", "\u2215": "/", "°": "deg", "$": None}
)


def split_title(title: str) -> tuple[str, str | None]:
    """The name of a column, and the text of its unit, or None if the title states none.

    ``lag (ms)``, ``lag [ms]``, ``lag_ms`` and ``lag in ms`` all give ``("lag", "ms")``. ``lag/ms`` gives the unit
    ``/ms``, which `factor` reads by the dimension that is wanted. Whatever stands in the last brackets counts as a
    unit, so that `factor` can refuse it, except a function's argument, as in ``g2(tau)``. The caller must understand
    the name, because an uncommon unit without brackets remains a part of it.
    """
    title = title.strip()
    for group in reversed(list(_BRACKETS.finditer(title))):
        name = f"{title[: group.start()].rstrip()} {title[group.end() :].lstrip()}".strip(" _,/")
        is_exponent = title[: group.start()].endswith(("^", "_")) and group[0][0] == "{"
        if not is_exponent and not _ARGUMENT.fullmatch(group[1].strip()):
            return name, re.sub(r"^in\s+", "", group[1].strip()) or None
    for gap in re.finditer(r"(?<=[^\s_,])(?:[\s_,]+(?:in[\s_]+)?|(?=[/°]))|(?<=[a-z]{2})(?=[A-Z])", title):
        name, unit = title[: gap.start()], title[gap.end() :]
        symbol, plain = _normalised(name).lower().lstrip("\\"), _normalised(unit)
        if _BARE_UNIT.fullmatch(plain) and not (symbol in _SYMBOLS_WITH_S and plain.lower().startswith("s")):
            return name, unit
    return title, None


def stated_unit(title: str) -> str:
    """The unit that a title states. Empty if the title has no unit, or says that there is none, as ``g (-)`` does."""
    unit = split_title(title)[1] or ""
    return "" if _NO_UNIT.fullmatch(unit) else unit


def looks_like_unit(text: str) -> bool:
    """Whether the text is made of common units, such as ``1/cm`` or ``µm²/s``. This does not load Pint."""
    return _BARE_UNIT.fullmatch(_normalised(text)) is not None


def units_named(unit_text: str) -> tuple[set[str], set[str]]:
    """The units of length and those of time in a unit. ``cm2/sec`` gives {"cm"} and {"s"}."""
    lengths, times = set(), set()
    for word in re.findall(r"(?<!\d)[^\W\d]+", _expression(unit_text).lower()):
        if word in LENGTH_UNITS:
            lengths.add(word)
        elif converts(word, "s"):
            times.add("s" if factor(word, "s") == 1 else word)
        elif converts(word, "m"):
            lengths.add(next((unit for unit in LENGTH_UNITS if factor(word, unit) == 1), word))
    return lengths, times


def factor(unit_text: str, target: str, context: str = "") -> float:
    """The number by which a value in ``unit_text`` is multiplied to be in ``target``, such as ``s`` or ``1/mm``.

    Raises a SpeckleError that names the unit if it is unknown or of another dimension. Angles count as a dimension.
    The message of the error begins with ``context``.
    """
    typed = _expression(unit_text)
    if typed == target:
        return 1.0
    wanted = _in_base_units(_expression(target))
    # Lower case is tried first: mS is a typing error, not millisiemens. "t/ms" is in ms, but "mua/mm" is per mm.
    readings = [typed.lower(), typed]
    if unit_text.lstrip().startswith("/"):
        readings += [reading.removeprefix("1/") for reading in readings]
    known = [quantity for quantity in map(_in_base_units, readings) if quantity is not None]
    for quantity in known:
        if quantity.units == wanted.units:
            return float(f"{quantity.magnitude / wanted.magnitude:.15g}")  # powers of ten stay exact
    cause = f"cannot be converted to {target}" if known else "is unknown"
    raise SpeckleError(f"{context}the unit {unit_text!r} {cause}. Give a unit like {target}.")


def converts(unit_text: str, target: str) -> bool:
    """Whether a unit can be converted to ``target``."""
    try:
        factor(unit_text, target)
    except SpeckleError:
        return False
    return True


@dataclass(frozen=True)
class SceneUnit:
    """The scene's unit of length, as far as a plugin knows it.

    A plugin is loaded without its integrator, so the loaders write the integrator's unit into the parameter ``NOTE`` of
    each plugin. `scene.plugin_units` writes it again before a render, because the integrator may have changed.
    """

    given: str = ""  # the integrator's length_unit
    implied: str = ""  # without length_unit: the unit in which the wavelength is 200 nm to 2000 nm
    is_pending: bool = False  # true while no integrator is known

    @classmethod
    def of(cls, length_unit: str | None, wavelength: float) -> SceneUnit:
        """The unit of a scene whose integrator has this ``length_unit`` and this wavelength."""
        fitting = (unit for unit, shortest in _MIN_WAVELENGTH.items() if shortest <= wavelength < 10 * shortest)
        return cls(length_unit) if length_unit else cls(implied=next(fitting, ""))

    @classmethod
    def from_note(cls, note: str) -> SceneUnit:
        """The unit that the text of the parameter ``NOTE`` describes. Empty text means that it is pending."""
        given, slash, implied = note.partition("/")
        return cls(given, implied, is_pending=not slash)

    @property
    def note(self) -> str:
        """The text of the parameter ``NOTE``."""
        return f"{self.given}/{self.implied}"

    @property
    def or_mm(self) -> SceneUnit:
        """This unit, or millimetres while no integrator is known. Anatomy is read with this default."""
        return SceneUnit("mm", is_pending=True) if self.is_pending else self

    def target(self, owner: str, unit_texts: Iterable[str]) -> str:
        """The unit of length to which a file with these units is converted. Times are converted to seconds.

        Without length_unit, the result is a unit that the file states: the unit that fits the wavelength, or else the
        millimetre. Other files are refused.
        """
        if self.given:
            return self.given
        named = {text: units_named(text) for text in unit_texts}
        for text, (_, times) in named.items():
            if times - {"s"} and not self.is_pending:
                raise SpeckleError(
                    f"{owner} states the unit {text!r}, but the scene does not say what its units are. {_SET_UNIT}, "
                    "and give its times in seconds. Or convert the numbers, and take the unit out of the title."
                )
        lengths = sorted(set().union(*(lengths for lengths, _ in named.values())))
        if self.implied in lengths:
            return self.implied
        if "mm" in lengths and self.implied:
            warn(f"{owner} is read in millimetres, but the wavelength suggests a scene in {self.implied}. {_SET_UNIT}.")
        if "mm" in lengths or not lengths:
            return "mm"
        if self.is_pending:
            return lengths[0]
        raise SpeckleError(
            f"{owner} states the unit {next(text for text in named if named[text][0])!r}, but the scene does not say "
            f"what its unit of length is. {_SET_UNIT}, and the file is converted to it."
        )

    def target_of_scan(self, owner: str, unit: str) -> str:
        """The unit of length to which a scan is converted, whose header states ``unit``.

        The user seldom chooses that unit, so a scan is also converted to millimetres if the wavelength implies them.
        """
        return self.or_mm.target(owner, [unit, "mm"] if self.implied == "mm" else [unit])

    def is_converted_by(self, scale: float, unit: str, size: float = 1.0) -> bool:
        """Whether a scene without length_unit converts a file by to_world: ``scale`` = ``size`` ``unit`` in scene
        units.
        """
        if self.given or abs(scale - 1) < 1e-4:
            return False
        return abs(scale / (size * factor(unit, self.implied or "mm")) - 1) < 1e-4


def _normalised(text: str) -> str:
    """The text with superscripts, the letter mu, typographic signs and LaTeX replaced by ASCII."""
    text = unicodedata.normalize("NFKC", _SUPERSCRIPTS.sub(r"^\g<0>", text.replace("º", "°"))).translate(_SIGNS)
    text = re.sub(r"\\mu ?", "u", re.sub(r"\\(mathrm|text|rm)\b", "", text)).replace("**", "^")
    return re.sub(r"\^\(([+-]?\d+)\)", r"^\1", re.sub(r"[{}]", "", text)).strip()


def _expression(unit_text: str) -> str:
    """A unit in Pint's syntax."""
    text = _normalised(unit_text)
    for pattern, replacement in (
        (r"^[x*] ?(?=1)", ""),
        (r"^10-(?=\d)", "10^-"),
        (r"(?<![a-z])(per|inv(erse)?)[ _]?(?=[a-z])(?!cent$)", "/"),
        (r"_", " "),
        (r"(?<=\d)(?=[a-df-z])", " "),
        (r"^ ?/ ?", "1/"),
        (r"\bmu ?(?=[ms])", "u"),
        (r"\b(?!1e)([a-z]+) ?(-?\d)\b", r"\1^\2"),
        (r"(sec|min|deg|rad)s\b", r"\1"),
        (r"\b(milli|micro|nano|pico|centi)[ -]", r"\1"),
    ):
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    return text


@cache
def _in_base_units(expression: str) -> Any:
    """A unit as a Pint quantity in base units, or None. Sums and nested powers are not passed to Pint."""
    term = r"(?:[^\W\d]+|%|10?|1e[+-]?\d\d?)(?:\^[+-]?\d\d?)?"
    if not re.fullmatch(rf"\(?{term}(?:\)? ?[*/ ] ?\(?{term}){{0,5}}\)?", expression):
        return None
    if _MISREAD_BY_PINT.search(expression):
        return None
    try:
        quantity = _registry().Quantity(_registry().parse_expression(expression))
        return quantity.to_root_units()
    except Exception:  # Pint's parser raises errors of many classes, including those of Python's tokenizer
        return None


@cache
def _registry() -> Any:
    import pint  # slow to load

    return pint.UnitRegistry()
