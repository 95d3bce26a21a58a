"""Units in titles are understood and obeyed, or refused by name."""

import math
import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mi_speckle import SpeckleError
from mi_speckle.inputs.units import factor, split_title

SPELLINGS = {
    ("s", 1e-3): "ms|msec|msecs|millisec|milliseconds|mS|MS|/ms|milli-seconds|1e-3 s",
    ("s", 1e-6): "us|uS|µs|\u03bcs|mus|usecs|10^-6 s|10-6 s|\u00d710⁻⁶ s|$\\mu$s|microsec",
    ("s", 1e-12): "ps",
    ("s", 60): "min|mins",
    ("s", 1): "s|S|sec|secs|Seconds",
    ("rad", math.pi / 180): "deg|°|Degrees",
    ("rad", 1e-3): "mrad",
    ("1/mm", 0.1): "1/cm|cm-1|cm^-1|cm⁻¹|/cm|per cm|per_cm|cm^{-1}|cm^(-1)|cm**-1|CM-1|1 / cm|inv_cm|cm\u22121",
    ("1/mm", 1): "/mm|mm-1|/mm^-1",
    ("mm^2/s", 1e-6): "um^2/s|µm²/s|um2/s|um2 s-1|µm²·s⁻¹|um2_per_s|10^-6 mm^2/s",
    ("mm", 1e-3): "um|micron|microns|micrometres",
    ("Hz", 1e3): "kHz|1/ms",
}


@pytest.mark.parametrize(("target", "value"), SPELLINGS)
def test_units_are_read_as_people_type_them(target, value):
    for text in SPELLINGS[target, value].split("|"):
        assert factor(text, target) == pytest.approx(value, rel=1e-14), text


@pytest.mark.parametrize(
    ("text", "target", "cause"),
    [
        ("ticks", "s", "unknown"),
        ("px", "mm", "unknown"),
        ("9^9^9^9", "s", "unknown"),
        ("780 nm", "mm", "unknown"),
        ("mm", "s", "cannot be converted"),
        ("cm", "1/mm", "cannot be converted"),
        ("%", "rad", "cannot be converted"),
    ],
)
def test_other_units_are_refused_by_name(text, target, cause):
    with pytest.raises(SpeckleError, match=f"{re.escape(repr(text))}.*{cause}"):
        factor(text, target)


def test_a_title_is_split_into_its_name_and_unit():
    for title in ("lag (ms)", "lag[ms]", "lag_ms", "lag in ms", "lag, ms", "lag (in ms)", "lag / (ms)", "(ms) lag"):
        assert split_title(title) == ("lag", "ms"), title
    for title in ("g2(tau)", "S1(θ)", "mu_s", "µ s", "mus", "mu_{s}", "lag time", "s", ""):
        assert split_title(title) == (title, None)
    assert split_title("MSD(t) [µm²]") == ("MSD(t)", "µm²")
    assert split_title("mu_s_per_cm") == ("mu_s", "per_cm")
    assert split_title("mua 1/cm") == ("mua", "1/cm")
    assert split_title("mua cm^{-1}") == ("mua", "cm^{-1}")
    assert split_title("tau/ms") == ("tau", "/ms")
    assert split_title("theta°") == ("theta", "°")
    assert split_title("lag (ticks)") == ("lag", "ticks")


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text("ms1e0-^/*() _µ²[]x", max_size=12))
def test_any_title_gives_a_positive_factor_or_a_refusal(title):
    with suppress(SpeckleError):
        assert 0 < factor(split_title(title)[1] or title, "s") < math.inf
