"""The scene's unit of length, and the conversion to it of the units that files state.

A plugin is loaded without its integrator. So the loaders leave a note of the integrator's unit among the parameters of
each plugin, and `scene.plugin_units` renews the note before a render, as the integrator may be another by then.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.units import LENGTH_UNITS, factor, units_named

NOTE = "_scene_unit"  # the parameter that holds the note
# For each unit, the wavelength that is 200 nm. The ranges from there to 2000 nm do not overlap.
_SHORTEST_LIGHT = {"m": 2e-7, "cm": 2e-5, "mm": 2e-4, "um": 0.2, "nm": 200.0}
_SET_UNIT = f"Set the integrator's length_unit to the scene's unit ({', '.join(LENGTH_UNITS)})"


@dataclass(frozen=True)
class SceneUnit:
    given: str = ""  # the integrator's length_unit
    implied: str = ""  # without that, the unit in which the wavelength is that of light
    is_pending: bool = False  # no integrator is known yet

    @classmethod
    def of(cls, length_unit: str | None, wavelength: float) -> SceneUnit:
        fitting = (unit for unit, shortest in _SHORTEST_LIGHT.items() if shortest <= wavelength < 10 * shortest)
        return cls(length_unit) if length_unit else cls(implied=next(fitting, ""))

    @classmethod
    def from_note(cls, note: str) -> SceneUnit:
        given, slash, implied = note.partition("/")
        return cls(given, implied, is_pending=not slash)

    @property
    def note(self) -> str:
        return f"{self.given}/{self.implied}"

    @property
    def or_mm(self) -> SceneUnit:
        """Anatomy is in millimetres until an integrator is known."""
        return SceneUnit("mm", is_pending=True) if self.is_pending else self

    def target(self, owner: str, unit_texts: Iterable[str]) -> str:
        """The unit of length to which a file with these units is converted. Times are converted to seconds.

        Without length_unit, only a unit that the file itself states can be the scene's: the one that fits the
        wavelength, or else the millimetre.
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
        """Likewise for a scan, whose header's unit is seldom chosen by the user."""
        return self.or_mm.target(owner, [unit, "mm"] if self.implied == "mm" else [unit])

    def is_converted_by(self, scale: float, unit: str, size: float = 1.0) -> bool:
        """Whether, without length_unit, a to_world's ``scale`` is already ``size`` ``unit`` in scene units."""
        if self.given or abs(scale - 1) < 1e-4:
            return False
        return abs(scale / (size * factor(unit, self.implied or "mm")) - 1) < 1e-4
