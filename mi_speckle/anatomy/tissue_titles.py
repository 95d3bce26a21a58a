"""What the title of a column in a table of tissues means."""

from __future__ import annotations

import re
import unicodedata

from mi_speckle.inputs.units import split_title, stated_unit

# Of a title without its unit, spaces and punctuation. A prime is spelt p.
TITLES = {
    "label": r"(tissue|medium|class)?(labels?|id|tag|number|no)|label(id|value|number)",
    "mu_a": r"(mu|u|sigma)a|absorption(coeff(icient)?)?",
    "mu_s": r"(mu|u|sigma)s|scattering(coeff(icient)?)?",
    "mu_s_reduced": r"(mu|u|sigma)(s(p+|prime|p?red(uced)?)|ps)|reduced((mu|u|sigma)sp?|scattering(coeff(icient)?)?)"
    r"|scatteringreduced",
    "g": r"g|anisotropy(factor)?",
    "n": r"n|ior|ri|refractiveindex|indexofrefraction",
    "diffusion": r"diffusion(coeff(icient)?)?|db?|bfi|(alpha|a)db|(blood)?flowindex",
}
# Before Unicode is normalised, which would make a space of an acute accent.
_PRIMES = re.compile(r"['`\u00b4\u02b9\u02bc\u02ca\u2018\u2019\u2032]|\\prime|(?<=[sS^{])\*")
_ONE_MINUS_G = re.compile(r"[*x\u00d7\u00b7]?\s*\(\s*1\s*[-\u2013]\s*g\s*\)\s*[*\u00d7\u00b7]?", re.IGNORECASE)
# A bare number is a wavelength only at the end of the name, and if it could not be a factor such as 1000.
_WAVELENGTH = re.compile(
    r"(?:@|\bat |λ ?= ?)? ?(?<![\d^.e-])(?:\d{3,4}(?:\.\d+)? ?nm|(?<![*x\u00d7/])(?!10+\b)\d{3,4}(?= *(?:[(\[)\]]|$)))",
    re.IGNORECASE,
)
_GREEK = str.maketrans({"\u03bc": "mu", "\u03c3": "sigma", "\u03c2": "sigma", "\u03b1": "alpha"})


def read_title(title: str) -> tuple[str | None, str]:
    """A key of TITLES or None, and the text of the unit, which is empty if the title has none."""
    text, reductions = _ONE_MINUS_G.subn(" ", _WAVELENGTH.sub(" ", title))
    names, units = ["reduced"] * reductions, list[str]()
    # Brackets hold a unit, a second name as in "absorption (mu_a)", or a part of the name as in "mu_s (reduced)".
    while (parts := split_title(text))[0] != text.strip():
        aside = (parts[1] or "").strip(" ,;")
        if _plain(aside) in ("reduced", "prime", "p") or (_named(aside) and not re.search(r"[/\d]", aside)):
            names.append(aside)
        elif aside and stated_unit(text):
            units.insert(0, aside)
        text = parts[0]
    meanings = {_named(text), *(_named(name) or "mu_s_reduced" for name in names)}
    if meanings == {"mu_s", "mu_s_reduced"}:
        meanings = {"mu_s_reduced"}
    if None in meanings:
        return None, ""
    # A second name that contradicts the first is left for the caller to refuse, as an unknown unit.
    return (meanings.pop(), " ".join(units)) if len(meanings) == 1 else (_named(text), " ".join([*names, *units]))


def _named(name: str) -> str | None:
    plain = _plain(name)
    return next((meaning for meaning, pattern in TITLES.items() if re.fullmatch(pattern, plain)), None)


def _plain(name: str) -> str:
    """Only marks that cannot change the meaning are dropped, so a title with another sign stays unknown."""
    spelt = unicodedata.normalize("NFKC", _PRIMES.sub("p", name.strip())).lower().translate(_GREEK)
    return re.sub(r'[\s_.,:#{}$\\"*\u00b7\u00d7\u200b\ufeff-]|\^(?=\{?p)', "", spelt)
