"""What the titles of a measured curve say. A title is understood and obeyed, or refused by name."""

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

# Words that may stand beside the name of the positions. Any other could be a unit, or change their meaning.
_HARMLESS = (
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
_MEANT = {"memory": "g2", "cone": "intensity"}  # what the titles of these kinds of curve may name


@dataclass(frozen=True)
class CurveTitle:
    """Of the title of a column of values, or of their errors."""

    kind: str | None  # that it names
    is_squared: bool = False
    lacks_one: bool = False  # g2 - 1
    scale: float = 1.0


def names_positions(title: str, axis: str) -> bool:
    """``g1(tau)`` names a value, and ``correlation time`` the positions."""
    rest = re.sub(r"correlation(?=[ _]*(time|lag|delay))", "", title, flags=re.IGNORECASE)
    return has_word(title, axis) and not has_word(rest, f"{VALUE}|{ERROR}")


def unit_of_positions(title: str, kind: str, axis: str) -> tuple[str | None, float]:
    """The unit that the title states, if any, and its factor to seconds or degrees."""
    target, wanted = ("s", "exposures" if kind == "contrast" else "lags") if axis == TIME else ("deg", "angles")
    name, unit = units.split_title(title)
    if has_word(title, f"{_OTHER_POSITIONS[wanted]}|{_NO_POSITIONS}") or re.search(_TRANSFORM, _plain(name)):
        raise SpeckleError(f"{title!r} does not title the {wanted} that {kind} needs. Give those, and title them so.")
    stated = [] if unit is None or re.fullmatch(TIME if axis == TIME else "theta|θ", unit.lower()) else [unit]
    words = re.findall(r"[^\W_]+", name) if has_word(name, axis) else [name]
    for word in words:
        is_plain = all(re.fullmatch(f"{axis}|{_HARMLESS}", part) for part in words_of(word))
        if (not is_plain or re.fullmatch(r"deg.*|m?rad.*", word.lower())) and units.converts(word, target):
            stated.append(word)
        elif not is_plain and len(words) > 1 and not stated:
            raise SpeckleError(f'{word!r} in {title!r} is not understood. Title it as in "{wanted[:-1]} ({target})".')
    factors = {units.factor(text, target, f"in {title!r}, ") for text in stated}
    if len(factors) > 1:
        raise SpeckleError(f"{title!r} states several units. Keep one.")
    return (stated[0].lstrip("/ "), factors.pop()) if stated else (None, 1.0)


def title_in_remarks(remarks: str, kind: str, axis: str) -> str:
    """The part of the text above a table that gives the positions a unit, as ``lag in ms`` does.

    ``Acquisition time (min): 2`` is about something else.
    """
    own = "exposures?" if kind == "contrast" else "lags?|tau|τ|delays?"
    name = rf"(?:{own})(?: times?)?|times|(?<![a-z] )(?:t|time)" if axis == TIME else "tilts?|angles?|theta|θ"
    unit = r" ?[(\[][^)\]]*[)\]]|(?: in |[_/])[^\s,;.]+(?![^\s,;.])"
    found = re.findall(rf"\b(?:{name})(?:{unit})(?!\s*[:=]\s*\d)", remarks, re.IGNORECASE)
    return next((title for title in found if units.stated_unit(title)), "")


def meanings_of(titles: Sequence[str], caption: str, kind: str) -> list[CurveTitle]:
    """Of the columns of values. ``K2`` is the squared contrast, unless it stands beside ``K1``."""
    if any(re.search(r"\bk[013-9]", _plain(title)) for title in titles):
        titles = [re.sub(r"(?i)\bk(?=2)", "K ", title) for title in titles]
    return [_meaning_of(title or caption, kind, is_caption=not title) for title in titles]


def _meaning_of(title: str, kind: str, is_caption: bool = False) -> CurveTitle:
    """Refuses a title that names another kind of curve than ``kind``, or a function of it."""
    text = re.sub(r"[(\[] ?(t|tau|τ|θ|theta|lag) ?[)\]]", "", _plain(title))
    found = [(match, name) for name, pattern in _NAMES.items() if (match := re.search(pattern, text))]
    match, named = min(found, key=lambda pair: pair[0].start(), default=(None, None))
    rest = text[match.end() :] if match else ""
    is_squared = match is not None and bool(
        re.match(r"[|)> _]*(\^ ?2|sq)", rest) or re.search(r"(?<![a-z])(squared?(?![a-z])|k2(?!\d))", text)
    )
    lacks_one = named == "g2" and bool(re.match(r"[) _]*(-|minus|m)[ _]*(1|one)(?!\d)", rest))
    if kind == "g2" and named == "g1" and is_squared:
        return CurveTitle("g2", lacks_one=True)  # by Siegert's relation, with a beta of 1
    if named not in (None, _MEANT.get(kind, kind)) or (is_squared and kind != "contrast"):
        mend = "Fit it as g2" if named == "g2" or (named == "g1" and is_squared) else f"Give {kind}"
        mend = 'Title a squared contrast "K^2"' if kind == "contrast" and "variance" in text else mend
        raise SpeckleError(f"{title!r} names another kind of curve than {kind}. {mend}, or correct the title.")
    if is_caption:
        return CurveTitle(named, is_squared, lacks_one)
    if re.search(_TRANSFORM, text) or has_word(title, "db"):
        raise SpeckleError(f"{title!r} names a function of the curve. Give {kind} itself, on a linear scale.")
    return CurveTitle(named, is_squared, lacks_one, 0.01 if "%" in text or has_word(title, "percent") else 1.0)


def check_errors(title: str, kind: str, values: CurveTitle) -> None:
    """Errors are standard errors of the values as the table has them."""
    own = _meaning_of(title, kind)
    is_of_another = own.kind is not None and own.is_squared != values.is_squared and not has_word(title, "k2")
    if is_of_another or own.scale != values.scale or has_word(title, "rel(ative)?|lags?|exposures?|angles?|tilts?"):
        raise SpeckleError(
            f'{title!r} is not the standard error of the values beside it. Give that, in their unit, titled "error".'
        )


def _plain(title: str) -> str:
    text = unicodedata.normalize("NFKC", title.replace("²", "^2")).lower().replace("**", "^")
    return re.sub(r"[\u2212\u2013]", "-", re.sub(r"[{}$\\]", "", text))
