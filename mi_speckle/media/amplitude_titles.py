"""What the title of a column in an amplitude table means."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from mi_speckle.inputs.tables import words_of

# The first kind that has one of a title's words is the title's: "Re f(theta)" is a real part.
_KINDS = {
    "other": r"err(or)?|std|stdev|uncertainty|weights?|sin|dolp|wavelength"
    r"|[spfm](12|2[12]|3[34]|4[34])",
    "real": r"re|real(part|teil)?",
    "imag": r"im|img|imag(inary)?(part)?|imaginarteil",
    "phase": r"phases?|arg(ument)?",
    "intensity": r"intensi\w+|irradiance|radiance|power|squared?|sq|abs2|[spfm]11|pf|dcs|rcs|vsf|section|dsigma|i[12]"
    r"|unpolari[sz]ed|natural",
    "magnitude": r"magnitudes?|mag|abs|modulus|mod|betrag",
    "value": r"f|amplitudes?|amp|field|s[12]|complex",
    "cosine": r"cos(ine|theta)?|mu",
    "angle": r"thetas?|angles?|ang|phi|winkel",
}
_POLARISATIONS = {1: r"[si]1|perp(endicular)?", 2: r"[si]2|par(a|allel)?"}
_UNITS = {"degrees": r"deg(rees?)?", "radians": r"rad(ians?)?"}
_SCALES = {"db": "db", "log10": "log10|lg", "ln": "ln", "log": "log(arithm)?"}
# Signs and run-together forms, in words that the patterns above know.
_SPELLINGS = (
    (r"(\^|\*\*) ?2|²|(?<=\|)2", " squared "),
    (r"\|(.*)\|", r" abs \1 "),
    (r"(?<![a-z])([sif])_([12]{1,2})", r"\1\2"),
    (r"phase[ _-]?f(unction|unktion|unc|n)(?![a-z])|^p\b(?![ -]pol)|^i ?(?=[(\[/])|^i$", " intensity "),
    (r"^i_?per(p?)\b", " intensity perp "),
    (r"^i[_ ]?(?=par|perp|unpol)", " intensity "),
    (r"angle ?\((?=f|s[12]?\))", " phase "),
    (r"^(re|im|real|imag|abs|arg)(?=(f|s[12]?)$)", r"\1 "),
    (r"^(f|s[12]?)[ ._]?(r|re|real)$", r"\1 real"),
    (r"^(f|s[12]?)[ ._]?(i|im|imag)$", r"\1 imag"),
    (r"^(f|s[12]?) ?[(\[].*", r"\g<0> amplitude"),
)


@dataclass(frozen=True)
class Meaning:
    kind: str = ""  # a key of _KINDS, "polarised" for a bare polarisation, or empty if it is not known
    polarisation: int = 0  # 1: perpendicular, 2: parallel
    unit: str = ""
    scale: str = ""  # a key of _SCALES, or empty if it is linear
    is_mie_s: bool = False

    def __str__(self) -> str:
        kinds = {"real": "real part", "imag": "imaginary part", "value": "amplitude", "polarised": "intensity"}
        polarisation = ("", "perpendicular", "parallel")[self.polarisation]
        parts = (kinds.get(self.kind, self.kind), polarisation, self.unit, self.scale and f"on the scale {self.scale}")
        return ", ".join(filter(None, parts))


def meaning_of(title: str) -> Meaning:
    text = title.strip(' "')
    for pattern, words in _SPELLINGS:
        text = re.sub(pattern, words, text, flags=re.IGNORECASE)
    found = words_of(text)

    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in found)

    kind = next((kind for kind, pattern in _KINDS.items() if has(pattern)), "")
    polarisations = [number for number, pattern in _POLARISATIONS.items() if has(pattern)]
    unit = next((unit for unit, pattern in _UNITS.items() if has(pattern)), "")
    scale = next((scale for scale, pattern in _SCALES.items() if has(pattern)), "")
    if has("pol|polari[sz]ation") and not polarisations:
        kind = "other"
    elif kind == "intensity" and has("sqrt|root"):
        kind = "magnitude"
    elif not kind:
        kind = "intensity" if scale == "db" else "polarised" if polarisations else "angle" if unit else ""
        kind = kind or ("value" if found == ["s"] else "other" if scale else "")
    is_mie_s = has("s[12]") or re.search(r"(?<![A-Za-z])S(?![A-Za-z\d])", text) is not None
    return Meaning(kind, polarisations[0] if len(polarisations) == 1 else 0, unit, scale, is_mie_s)


def meanings_of(titles: tuple[str, ...], is_ordered: bool) -> list[Meaning]:
    """Some titles take their meaning from the column before them."""
    meanings = [meaning_of(title) for title in titles]
    for n in range(1, len(titles) if is_ordered else 0):
        before, own, words = meanings[n - 1], meanings[n], words_of(titles[n])
        follows_r = words_of(titles[n - 1]) == ["r"]
        follows_size = follows_r or before.kind in ("magnitude", "value", "intensity")
        has_angle = any(meaning.kind in ("angle", "cosine") for meaning in meanings[: n - 1])
        if words == ["i"] and (follows_r or before.kind == "real"):
            meanings[n - 1], own = replace(before, kind="real"), Meaning("imag")
        elif own.kind == "angle" and words[0] in ("angle", "phi") and follows_size and has_angle:
            own = replace(own, kind="phase")
        if own.kind == "phase" and follows_r:
            meanings[n - 1] = Meaning("magnitude")
        if own.kind in ("imag", "phase") and not own.polarisation:
            own = replace(own, polarisation=before.polarisation)
        meanings[n] = own
    return meanings
