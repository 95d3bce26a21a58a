"""Reading a complex scattering amplitude against the angle from a table, by the titles of its columns."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.table_files import read_table
from mi_speckle.inputs.tables import Table, has_word, listed, matching_keys, words_of
from mi_speckle.inputs.units import converts, factor, stated_unit

# A title is of the first kind that matches one of its words. So "Re f(theta)" is a real part, and not an angle.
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
# Substitutions that turn signs and joined words into words that the patterns above match.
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
RADIANS_PER = {"degrees": np.pi / 180, "radians": 1}
_PLAIN_TITLES = ("theta", "angle", "angles", "f", "amplitude", "real", "re", "imag", "im", "imaginary")
_ANGLE_KINDS = ("angle", "cosine")
_DEFAULT_ORDER = (_ANGLE_KINDS, ("real", "value"), ("imag",))
_SET_COLUMNS = (
    'Set columns to a title for each, such as "theta, real, imag", "theta, magnitude, phase" or "theta, intensity"; '
    '"skip" leaves one out.'
)


@dataclass(frozen=True)
class Meaning:
    """What the title of one column says about its numbers."""

    kind: str = ""  # a key of _KINDS, "polarised" for a bare polarisation, or empty if it is not known
    polarisation: int = 0  # 0: none, 1: perpendicular, 2: parallel
    unit: str = ""
    scale: str = ""  # a key of _SCALES, or empty if it is linear
    is_mie_s: bool = False

    def __str__(self) -> str:
        kinds = {"real": "real part", "imag": "imaginary part", "value": "amplitude", "polarised": "intensity"}
        polarisation = ("", "perpendicular", "parallel")[self.polarisation]
        parts = (kinds.get(self.kind, self.kind), polarisation, self.unit, self.scale and f"on the scale {self.scale}")
        return ", ".join(filter(None, parts))


def meaning_of(title: str) -> Meaning:
    """The meaning of one title, without regard to the other titles."""
    text = title.strip(' "')
    for pattern, words in _SPELLINGS:
        text = re.sub(pattern, words, text, flags=re.IGNORECASE)
    kind, unit, scale = (next(iter(matching_keys(patterns, text)), "") for patterns in (_KINDS, _UNITS, _SCALES))
    polarisations = matching_keys(_POLARISATIONS, text)
    if has_word(text, "pol|polari[sz]ation") and not polarisations:
        kind = "other"
    elif kind == "intensity" and has_word(text, "sqrt|root"):
        kind = "magnitude"
    elif not kind:
        kind = "intensity" if scale == "db" else "polarised" if polarisations else "angle" if unit else ""
        kind = kind or ("value" if words_of(text) == ["s"] else "other" if scale else "")
    is_mie_s = has_word(text, "s[12]") or re.search(r"(?<![A-Za-z])S(?![A-Za-z\d])", text) is not None
    return Meaning(kind, polarisations[0] if len(polarisations) == 1 else 0, unit, scale, is_mie_s)


def meanings_of(titles: tuple[str, ...], is_ordered: bool) -> list[Meaning]:
    """The meanings of all titles. In an ordered table a title may depend on the one before, as "i" after "r" does."""
    meanings = [meaning_of(title) for title in titles]
    for n in range(1, len(titles) if is_ordered else 0):
        before, own, words = meanings[n - 1], meanings[n], words_of(titles[n])
        follows_r = words_of(titles[n - 1]) == ["r"]
        follows_size = follows_r or before.kind in ("magnitude", "value", "intensity")
        has_angle = _has_angle([meaning.kind for meaning in meanings[: n - 1]])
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


@dataclass(frozen=True)
class Samples:
    """A scattering amplitude at the angles of a table."""

    angles: Array  # n scattering angles
    values: Array  # n complex amplitudes, on any scale
    unit: str = ""  # of the angles: "degrees" or "radians", or empty if the table does not say
    are_cosines: bool = False  # whether the table held cosines; the angles are then in radians
    is_mie_s: bool = False  # whether the titles name the S of a Mie code
    has_two_polarisations: bool = False  # whether the values combine two polarisations
    is_modulus: bool = False  # whether the table held no phase


def read_samples(path: Path, layout: str, titles: tuple[str, ...], phase_unit: str) -> Samples:
    """The amplitude in a file. ``titles`` replace the file's titles. ``phase_unit`` is for a phase without a unit."""
    table = read_table(path, lambda title: bool(meaning_of(title).kind), (len(titles),) if titles else (2, 3), layout)
    return _Columns(_retitled(table, titles) if titles else _titled(table), phase_unit).samples()


def _retitled(table: Table, titles: tuple[str, ...]) -> Table:
    """The table with the given titles, and without the columns that are titled "skip"."""
    if len(titles) != table.width:
        own = f" ({listed(table.titles)})" if table.titles else ""
        raise table.error(f"it has {table.width} columns of numbers{own}, but columns names {len(titles)}. Name each.")
    kept = [n for n, title in enumerate(titles) if title.lower() != "skip"]
    titles = tuple(titles[n] for n in kept)
    for title, meaning in zip(titles, meanings_of(titles, True), strict=True):
        if not meaning.kind:
            raise table.error(f"{title!r} in columns is no known title. {_SET_COLUMNS}")
    return replace(table, values=table.values[:, kept], titles=titles, is_ordered=True, left_out=())


def _titled(table: Table) -> Table:
    """The table with its missing or unknown titles replaced, where the order of the columns gives their meaning."""
    kinds = [meaning.kind for meaning in meanings_of(table.titles, table.is_ordered)]
    if table.is_ordered and kinds and kinds[0] not in ("", *_ANGLE_KINDS) and not any(kinds[1:]):
        table, kinds = replace(table, titles=(), caption=" ".join(table.titles)), []  # such as "Amplitude table"
    if table.has_row_numbers(0) and table.width > 2:
        # pandas writes its index without a title. The index may hold row numbers or the angle.
        counts_up = (np.diff(table.values[:, 0]) == 1).all()
        if _has_angle(kinds[1:]) or (not kinds[1] and (counts_up or table.width > 3)):
            table, kinds = table.without_first_column(), kinds[1:]
    titles, kinds = list(table.titles or [""] * table.width), kinds or [""] * table.width
    if table.is_ordered and not kinds[0] and not _has_angle(kinds):
        titles[0], kinds[0] = "theta", "angle"
    unknown = [n for n, kind in enumerate(kinds) if not kind]
    is_complex = np.count_nonzero(table.values.imag, axis=0) > 0
    if table.width == 2 and len(unknown) == 1 and _has_angle(kinds):
        titles[unknown[0]], reading = "f", "" if is_complex[unknown[0]] else "the amplitude, not the intensity"
    elif table.width == 3 and unknown and table.is_ordered and not is_complex.any() and _fits_default_order(kinds):
        if kinds[1:] == ["value", ""]:
            raise table.error(f"its column {titles[2]!r} could be an imaginary part or not. {_SET_COLUMNS}")
        for n in unknown:
            titles[n] = ("theta", "real", "imag")[n]
        reading = "the real and the imaginary part"
    elif not table.titles:
        raise table.error(f"it has {table.width} columns, and no header that says what they are. {_SET_COLUMNS}")
    else:
        reading = ""
    if reading and table.titles:
        warn(f"{table.path}: {listed(table.titles)} are read as the angle and {reading}. {_SET_COLUMNS}")
    elif not table.titles and _contradicts_order(table.caption):
        warn(
            f"{table.path} says {table.caption[-120:]!r}, but has no title for each column. "
            f"They are read as the angle and {reading or 'f'}. {_SET_COLUMNS}"
        )
    return replace(table, titles=tuple(titles))


def _has_angle(kinds: list[str]) -> bool:
    return any(kind in _ANGLE_KINDS for kind in kinds)


def _fits_default_order(kinds: list[str]) -> bool:
    """Whether the known kinds agree with the order angle, real part, imaginary part."""
    return all(kind in ("", *allowed) for kind, allowed in zip(kinds, _DEFAULT_ORDER, strict=True))


def _contradicts_order(caption: str) -> bool:
    """Whether the text above a table names other columns than the angle, real part and imaginary part."""
    meanings = [meaning_of(word) for word in words_of(caption)]
    parts = [meaning.kind for meaning in meanings if meaning.kind in ("real", "imag")]
    return parts[:1] == ["imag"] or any(
        meaning.is_mie_s or meaning.kind in ("intensity", "magnitude", "phase", "polarised") for meaning in meanings
    )


class _Columns:
    """A reader that combines the titled columns of a table into one amplitude, and records which it uses."""

    def __init__(self, table: Table, phase_unit: str):
        self._table, self._phase_unit = table, phase_unit
        self._meanings = meanings_of(table.titles, table.is_ordered)
        self._used: set[int] = set()

    def samples(self) -> Samples:
        angles, angle_meaning = self._angles()
        amplitudes = [values for one in self._polarisations() if (values := self._amplitude(one)) is not None]
        used = [self._meanings[column] for column in self._used]
        kinds = {meaning.kind for meaning in used}
        if not amplitudes:
            raise self._error("none of them gives the size of the amplitude")
        values = amplitudes[0] if len(amplitudes) == 1 else _unpolarised(*amplitudes)
        every = {meaning.kind for meaning in (*self._meanings, *map(meaning_of, self._table.left_out))}
        if every & {"imag", "phase"} and not kinds & {"imag", "phase"} and not values.imag.any():
            raise self._error("the phase or imaginary part has no partner of its length")
        if self._phase_unit and "phase" not in kinds:
            raise self._table.error("phase_unit is set, but no column is read as a phase. Remove it, or set columns.")
        self._table.warn_of_unused(self._used, 'Remove them, or call them "skip" in columns.')
        self._table.report({column: str(self._meanings[column]) for column in self._used})
        are_cosines = angle_meaning.kind == "cosine"
        return Samples(
            angles,
            values,
            "radians" if are_cosines else angle_meaning.unit,
            are_cosines,
            is_mie_s=any(meaning.is_mie_s for meaning in used),
            has_two_polarisations=len(amplitudes) == 2,
            is_modulus=not (kinds & {"real", "value", "phase"} or values.imag.any()),
        )

    def _angles(self) -> tuple[Array, Meaning]:
        """The scattering angles, and the meaning of the column that holds them or their cosines."""
        titles = self._table.titles
        columns = [n for kind in _ANGLE_KINDS for n, one in enumerate(self._meanings) if one.kind == kind]
        if not columns:
            raise self._error("none of them is the angle")
        column = min(columns, key=lambda n: (titles[n].lower() not in _PLAIN_TITLES, "phi" in words_of(titles[n])))
        values, meaning = self._real(column), self._meanings[column]
        if meaning.kind == "angle":
            return self._in_known_unit(column, values), self._meanings[column]
        if np.abs(values).max() > 1 + 1e-6:
            raise self._error(f"{titles[column]!r} leaves the range of a cosine")
        return np.arccos(np.clip(values, -1, 1)), meaning

    def _polarisations(self) -> tuple[int, ...]:
        """The polarisations to read: (0,) if a column without a polarisation exists, and else (1, 2).

        If any columns carry a phase, only those columns count.
        """
        for kinds in (("value", "real", "phase"), ("magnitude", "intensity", "polarised")):
            if found := {meaning.polarisation for meaning in self._meanings if meaning.kind in kinds}:
                return (0,) if 0 in found else (1, 2)
        return ()

    def _amplitude(self, polarisation: int) -> Array | None:
        """The complex amplitude of one polarisation, or None if no column gives its modulus."""

        def find(*kinds: str) -> int | None:
            return next((column for kind in kinds if (column := self._find(kind, polarisation)) is not None), None)

        real = find("real", "value")
        if real is not None and not self._is_complex(real) and (imag := find("imag")) is not None:
            return self._real(real) + 1j * self._real(imag)
        size = find("value", "real", "magnitude", "intensity", "polarised")
        if size is None:
            return None
        if self._is_complex(size) and self._meanings[size].kind in ("value", "real", "polarised"):
            return self._take(size) + 0j
        phase = None if self._meanings[size].kind == "real" else find("phase")
        return self._modulus(size) + 0j if phase is None else self._modulus(size) * np.exp(1j * self._phase(phase))

    def _find(self, kind: str, polarisation: int) -> int | None:
        """The column of one kind and polarisation, or None. Several such columns are refused."""
        titles = self._table.titles
        columns = [n for n, one in enumerate(self._meanings) if (one.kind, one.polarisation) == (kind, polarisation)]
        columns = [n for n in columns if titles[n].lower() in _PLAIN_TITLES] or columns
        if len(columns) > 1:
            raise self._error(f"{listed([titles[n] for n in columns])} mean the same")
        return columns[0] if columns else None

    def _modulus(self, column: int) -> Array:
        """The modulus from a column on any scale. A column of real amplitudes keeps its signs."""
        title, meaning = self._table.titles[column], self._meanings[column]
        if meaning.scale == "log":
            raise self._error(f"{title!r} does not say whether it is log10, ln or dB")
        values = self._real(column, may_be_scaled=True)
        if meaning.scale == "db":
            return 10 ** (values / 20)  # an amplitude and its intensity have the same level in dB
        if meaning.scale:
            values = 10**values if meaning.scale == "log10" else np.exp(values)
        if meaning.kind in ("value", "real"):
            return values
        if values.min() < 0:
            raise self._table.error(
                f"{title!r} is negative in row {values.argmin() + 1}. Fix it, add dB, log10 or ln to its title if it "
                "is a logarithm, or set columns if it is neither a modulus nor an intensity."
            )
        if meaning.kind == "polarised":
            warn(f"{self._table.path}: {title!r} is read as an intensity. Add intensity or magnitude to its title.")
        return values if meaning.kind == "magnitude" else np.sqrt(values)

    def _phase(self, column: int) -> Array:
        """The phase in a column, in radians."""
        title, values = self._table.titles[column], self._in_known_unit(column, self._real(column))
        unit = self._meanings[column].unit
        if unit and self._phase_unit not in ("", unit):
            raise self._table.error(f"{title!r} is in {unit}, but phase_unit is {self._phase_unit}. Remove phase_unit.")
        if not (unit or self._phase_unit) and values.any():
            raise self._table.error(
                f"{title!r} runs from {values.min():.3g} to {values.max():.3g}, and its title gives no unit. "
                'Set phase_unit to "radians" or "degrees".'
            )
        return values * RADIANS_PER[unit or self._phase_unit or "radians"]

    def _in_known_unit(self, column: int, angles: Array) -> Array:
        """The angles in degrees or radians. Another unit, such as mrad, is converted to radians."""
        meaning, unit = self._meanings[column], stated_unit(self._table.titles[column])
        if not unit or (meaning.unit and len(words_of(unit)) == 1) or not converts(unit, "rad"):
            return angles
        self._meanings[column] = replace(meaning, unit="radians")
        return angles * factor(unit, "rad")

    def _is_complex(self, column: int) -> bool:
        return bool(self._table.values[:, column].imag.any())

    def _real(self, column: int, *, may_be_scaled: bool = False) -> Array:
        if self._is_complex(column):
            raise self._error(f"{self._table.titles[column]!r} holds complex numbers")
        return self._take(column, may_be_scaled=may_be_scaled)

    def _take(self, column: int, *, may_be_scaled: bool = False) -> Array:
        """The values of a column, which is then marked as used."""
        if self._meanings[column].scale and not may_be_scaled:
            raise self._error(f"{self._table.titles[column]!r} is a logarithm, which only a size may be")
        self._used.add(column)
        return self._table.column(column)

    def _error(self, cause: str) -> SpeckleError:
        others = f" ({listed(self._table.left_out)}: empty or of another length)" if self._table.left_out else ""
        return self._table.error(f"its columns are {listed(self._table.titles)}{others}, and {cause}. {_SET_COLUMNS}")


def _unpolarised(perpendicular: Array, parallel: Array) -> Array:
    """The amplitude with the modulus sqrt((|S1|^2 + |S2|^2) / 2) and the phase of the perpendicular S1."""
    size = np.hypot(np.abs(perpendicular), np.abs(parallel)) / np.sqrt(2)
    return size * np.where(perpendicular == 0, 1, np.sign(perpendicular))
