"""The meaning of the titles of a measured curve. A title that is not understood is refused by name.

The positions of a curve are its lags, exposures or angles. ``axis`` is the pattern for their name: TIME or ANGLE.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from mi_speckle.errors import SpeckleError
from mi_speckle.inputs import units
from mi_speckle.inputs.tables import has_word, words_of

TIME = r"lags?|tau|τ|d?t|times?|delays?|exposures?|(lag|delay|exp|exposure)time|texp"
ANGLE = r"tilts?|angles?|theta|deg(rees?)?|m?rad(ians?)?"
ERROR = r"err(ors?)?|std(dev|err)?|s[de]|sem|sigma|σ|uncertainty|deviation"  # noqa: RUF001
VALUE = r"g[12]|k2?|c|contrast|correlation|intensity|variance|fib(re|er)\d*|ch(annel)?\d*|gate\d*"

# Words that may stand beside the name of the positions. Any other word could be a unit, or change the meaning.
_NEUTRAL = (
    r"in|of|the|from|to|delta|exp|corr|correlation|correlator|camera|integration|shutter|duration|length|values?|axis|"
    r"measured|data|x|\d|scattering|(back)?scatter(ing)?|detect(or|ion)|inciden(t|ce)|illumination|source|beam|view|"
    r"viewing|rotation|polar|exit|offset"
)
_TRANSFORM = r"(?<![a-z])(log|ln|lg|sqrt|root|inverse)(?![a-z])|√|^\W*1 ?[/-]|\^ ?\(?(-|0?\.5|1/2)"
_NAMES = {
    "g1": r"(?<![a-z])g[ _^(]*1(?!\d)|field[ _]*(auto)?corr",
    "g2": r"(?<![a-z])g[ _^(]*2(?!\d)|intensity[ _]*(auto)?corr[a-z]*",
    "contrast": r"(?<![a-z\d])(?<!\d )(k|κ|kappa)(?=sq|[^a-z]|$)|contrast",
    "intensity": r"intensity|variance|counts?(?![a-z])|count ?rate",
}
# For each kind of position, the words that name another kind.
_OTHER_POSITIONS = {
    "exposures": f"lags?|delays?|{ANGLE}",
    "lags": f"exposures?|{ANGLE}",
    "angles": TIME.replace("|d?t|", "|"),
}
_NO_POSITIONS = r"freq(uency)?|q|index|bins?|samples?|frames?|steps?|pixels?"
_TITLED_AS = {"memory": "g2", "cone": "intensity"}  # the kind that a title may name for these curves


@dataclass(frozen=True)
class CurveTitle:
    """What the title of a column of values or of errors says about its numbers."""

    kind: str | None  # the kind of curve that the title names, if any
    is_squared: bool = False  # whether the column holds K^2
    lacks_one: bool = False  # whether the column holds g2 - 1
    scale: float = 1.0  # the factor on the values: 0.01 for per cent


def names_positions(title: str, axis: str) -> bool:
    """Whether a title names the positions. ``correlation time`` does, but ``g1(tau)`` names a value."""
    rest = re.sub(r"correlation(?=[ _]*(time|lag|delay))", "", title, flags=re.IGNORECASE)
    return has_word(title, axis) and not has_word(rest, f"{VALUE}|{ERROR}")


def unit_of_positions(title: str, kind: str, axis: str) -> tuple[str | None, float]:
    """The unit that the title of the positions states, or None, and its factor to seconds or degrees."""
    target, wanted = ("s", "exposures" if kind == "contrast" else "lags") if axis == TIME else ("deg", "angles")
    name, unit = units.split_title(title)
    if has_word(title, f"{_OTHER_POSITIONS[wanted]}|{_NO_POSITIONS}") or re.search(_TRANSFORM, _normalised(name)):
        raise SpeckleError(f"{title!r} does not title the {wanted} that {kind} needs. Give those, and title them so.")
    stated = [] if unit is None or re.fullmatch(TIME if axis == TIME else "theta|θ", unit.lower()) else [unit]
    words = re.findall(r"[^\W_]+", name) if has_word(name, axis) else [name]
    for word in words:
        is_plain = all(re.fullmatch(f"{axis}|{_NEUTRAL}", part) for part in words_of(word))
        if (not is_plain or re.fullmatch(r"deg.*|m?rad.*", word.lower())) and units.converts(word, target):
            stated.append(word)
        elif not is_plain and len(words) > 1 and not stated:
            raise SpeckleError(f'{word!r} in {title!r} is not understood. Title it as in "{wanted[:-1]} ({target})".')
    factors = {units.factor(text, target, f"in {title!r}, ") for text in stated}
    if len(factors) > 1:
        raise SpeckleError(f"{title!r} states several units. Keep one.")
    return (stated[0].lstrip("/ "), factors.pop()) if stated else (None, 1.0)


def title_in_remarks(remarks: str, kind: str, axis: str) -> str:
    """The phrase in the text above a table that states the unit of the positions, such as ``lag in ms``.

    The result is empty without such a phrase. A setting such as ``Acquisition time (min): 2`` is not one.
    """
    words = "exposures?" if kind == "contrast" else "lags?|tau|τ|delays?"
    name = rf"(?:{words})(?: times?)?|times|(?<![a-z] )(?:t|time)" if axis == TIME else "tilts?|angles?|theta|θ"
    unit = r" ?[(\[][^)\]]*[)\]]|(?: in |[_/])[^\s,;.]+(?![^\s,;.])"
    found = re.findall(rf"\b(?:{name})(?:{unit})(?!\s*[:=]\s*\d)", remarks, re.IGNORECASE)
    return next((title for title in found if units.stated_unit(title)), "")


def meanings_of(titles: Sequence[str], caption: str, kind: str) -> list[CurveTitle]:
    """The meaning of each column of values. ``K2`` is the squared contrast, unless it stands beside ``K1``."""
    if any(re.search(r"\bk[013-9]", _normalised(title)) for title in titles):
        titles = [re.sub(r"(?i)\bk(?=2)", "K ", title) for title in titles]
    return [_meaning_of(title or caption, kind, is_caption=not title) for title in titles]


def _meaning_of(title: str, kind: str, is_caption: bool = False) -> CurveTitle:
    """The meaning of one title. A title that names another kind of curve, or a function of the curve, is refused."""
    text = re.sub(r"[(\[] ?(t|tau|τ|θ|theta|lag) ?[)\]]", "", _normalised(title))
    found = [(match, name) for name, pattern in _NAMES.items() if (match := re.search(pattern, text))]
    match, named = min(found, key=lambda pair: pair[0].start(), default=(None, None))
    rest = text[match.end() :] if match else ""
    is_squared = match is not None and bool(
        re.match(r"[|)> _]*(\^ ?2|sq)", rest) or re.search(r"(?<![a-z])(squared?(?![a-z])|k2(?!\d))", text)
    )
    lacks_one = named == "g2" and bool(re.match(r"[) _]*(-|minus|m)[ _]*(1|one)(?!\d)", rest))
    if kind == "g2" and named == "g1" and is_squared:
        return CurveTitle("g2", lacks_one=True)  # by Siegert's relation, with a beta of 1
    if named not in (None, _TITLED_AS.get(kind, kind)) or (is_squared and kind != "contrast"):
        remedy = "Fit it as g2" if named == "g2" or (named == "g1" and is_squared) else f"Give {kind}"
        remedy = 'Title a squared contrast "K^2"' if kind == "contrast" and "variance" in text else remedy
        raise SpeckleError(f"{title!r} names another kind of curve than {kind}. {remedy}, or correct the title.")
    if is_caption:
        return CurveTitle(named, is_squared, lacks_one)
    if re.search(_TRANSFORM, text) or has_word(title, "db"):
        raise SpeckleError(f"{title!r} names a function of the curve. Give {kind} itself, on a linear scale.")
    return CurveTitle(named, is_squared, lacks_one, 0.01 if "%" in text or has_word(title, "percent") else 1.0)


def check_errors(title: str, kind: str, values: CurveTitle) -> None:
    """Refuse a title of errors unless it can be the standard error of ``values``, on the scale of those values."""
    meaning = _meaning_of(title, kind)
    is_of_another = meaning.kind is not None and meaning.is_squared != values.is_squared and not has_word(title, "k2")
    if is_of_another or meaning.scale != values.scale or has_word(title, "rel(ative)?|lags?|exposures?|angles?|tilts?"):
        raise SpeckleError(
            f'{title!r} is not the standard error of the values beside it. Give that, in their unit, titled "error".'
        )


def _normalised(title: str) -> str:
    """A title in lower case, with plain powers and minus signs, and without LaTeX's marks."""
    text = unicodedata.normalize("NFKC", title.replace("²", "^2")).lower().replace("**", "^")
    return re.sub(r"[\u2212\u2013]", "-", re.sub(r"[{}$\\]", "", text))
