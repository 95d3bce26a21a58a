"""Amplitude tables are read as their titles and their convention say."""

import miepython
import mitsuba as mi
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from mi_speckle import SpeckleWarning
from mi_speckle.media.amplitudes import ANGLES

DEGREES = np.linspace(0, 180, 19)
THETA = np.radians(DEGREES)
SIZE, PHASE = 1.3 + np.cos(THETA), 0.4 + 2 * THETA
F = SIZE * np.exp(1j * PHASE)
DELAY = 1 / np.tan(0.4)
ROWS = np.arange(len(THETA))


def write(folder, header, *columns, delimiter=",", decimal=".", above=""):
    rows = zip(*(np.asarray(column).tolist() for column in columns), strict=True)
    lines = [delimiter.join(str(cell).replace(".", decimal) for cell in row) for row in rows]
    (folder / "table.csv").write_text(above + "\n".join([header, *lines]), encoding="utf-8")
    return folder / "table.csv"


def read(path, dimension=3, **more):
    phase = {"type": "amplitude_table", "filename": str(path), "unit": "degrees"} | more
    return mi.load_dict({key: value for key, value in phase.items() if value != ""}).model.amplitudes(dimension)[0]


def assert_is(amplitude, values=F, delay=DELAY):
    np.testing.assert_allclose(amplitude.values, np.interp(ANGLES, THETA, values) / np.abs(values).max(), atol=1e-7)
    assert amplitude.delay == pytest.approx(delay)


COMPLEX_FORMS = [
    {"real": F.real, "imag": F.imag},
    {"Re(f)": F.real, "Im(f)": F.imag},
    {"f_re": F.real, "fImag": F.imag},
    {"f.r": F.real, "f.i": F.imag},
    {"f": F},
    {"f(θ)": [f"{value.real}{value.imag:+}i" for value in F]},
    {"magnitude": SIZE, "phase (rad)": PHASE},
    {"|f|": SIZE, "arg(f) [deg]": np.degrees(np.angle(F))},
    {"amplitude": SIZE, "Phase (°)": np.degrees(PHASE)},
    {"|f|^2": SIZE**2, "phase_rad": PHASE},
    {"magnitude (dB)": 20 * np.log10(SIZE), "phase (rad)": PHASE},
]


@settings(max_examples=200)
@given(
    st.sampled_from(COMPLEX_FORMS),
    st.sampled_from([{"theta": DEGREES}, {"Angle (deg)": DEGREES}, {"cos(theta)": np.cos(THETA)}]),
    st.sampled_from([{}, {"remarks": ["ok", "odd"] * 9 + ["ok"]}]),
    st.sampled_from([{}, {"index": 2 * ROWS}]),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["", "Beads, run 7\n", "2.1 2.1 0 0.2 0.4 0.8 1\n"]),
    st.randoms(),
)
def test_titles_are_obeyed_in_any_order(tmp_path, form, angle, remarks, index, dialect, above, random):
    shuffled = list((angle | form | remarks).items())
    random.shuffle(shuffled)
    columns, (delimiter, decimal) = index | dict(shuffled), dialect
    header = delimiter.join(columns)
    assert_is(read(write(tmp_path, header, *columns.values(), delimiter=delimiter, decimal=decimal, above=above)))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        *((f"angle,{title}", [SIZE**2]) for title in ("intensity", "I", "S11", "phase function", "p(θ)", "|S1|²")),
        *((f"angle,{title}", [SIZE]) for title in ("f", "abs(f)", "sqrt(intensity)", "S1")),
        ("angle,Intensity (dB)", [10 * np.log10(SIZE**2)]),
        ("angle,log10(intensity)", [np.log10(SIZE**2)]),
        ("angle,ln magnitude", [np.log(SIZE)]),
        ("# angle intensity", [SIZE**2]),
        ("angle,intensity\ndeg,dB", [10 * np.log10(SIZE**2)]),
        ("angle,I_perp,I_par", [SIZE**2 + 0.01 * THETA, SIZE**2 - 0.01 * THETA]),
    ],
)
def test_sizes_without_a_phase(header, columns, tmp_path):
    assert_is(read(write(tmp_path, header, DEGREES, *columns)), SIZE, 0)


@pytest.mark.parametrize(
    ("header", "columns", "more"),
    [
        ("", [DEGREES, F], {}),
        ("", [DEGREES, [f"{value.real} + {value.imag}i".replace("+ -", "- ") for value in F]], {}),
        ("Angle vs amplitude", [DEGREES, F.real, F.imag], {}),
        ("Angle, real and imaginary part", [DEGREES, F.real, F.imag], {}),
        ("Amplitude,table", [DEGREES, F], {}),
        (",real,imag", [DEGREES, F.real, F.imag], {}),
        ("theta,r,i", [DEGREES, F.real, F.imag], {}),
        ("theta (rad),f", [THETA, F], {"unit": ""}),
        ("theta,magnitude,angle", [DEGREES, SIZE, PHASE], {"phase_unit": "radians"}),
        ("theta,r,phi", [DEGREES, SIZE, np.degrees(PHASE)], {"phase_unit": "degrees"}),
        ("", [F.imag, SIZE, DEGREES, F.real], {"columns": "imag, skip, theta, real"}),
        ("theta,magnitude,phase", [DEGREES, F.real, F.imag], {"columns": "theta real imag"}),
    ],
)
def test_other_forms(header, columns, more, tmp_path):
    assert_is(read(write(tmp_path, header, *columns), **more))


@pytest.mark.parametrize(
    "variables",
    [
        {"farField": F, "theta": DEGREES, "radius": 0.5},
        {"phase_rad": PHASE, "theta": DEGREES, "amplitude": SIZE},
        {"result": {"Im": F.imag, "Re": F.real, "mu": np.cos(THETA)}},
        {"table": np.column_stack([DEGREES, F.real, F.imag]), "note": "beads"},
    ],
)
def test_names_in_a_mat_file_are_obeyed(variables, tmp_path):
    scipy.io.savemat(tmp_path / "table.mat", variables)
    assert_is(read(tmp_path / "table.mat"))


def test_a_mat_file_does_not_lose_a_short_imaginary_part(tmp_path):
    scipy.io.savemat(tmp_path / "table.mat", {"theta": DEGREES, "real": F.real, "imag": F.imag[1:]})
    with pytest.raises(RuntimeError, match="'imag': empty or of another length"):
        read(tmp_path / "table.mat")


@pytest.mark.parametrize(
    ("header", "columns", "message", "expected"),
    [
        ("theta,real,imag,S11", [F.real, F.imag, SIZE**2], "'S11' are not used", (F, DELAY)),
        ("theta,f,error", [SIZE, 0.1 * SIZE], "'error' are not used", (SIZE, 0)),
        ("theta,S11,S12", [SIZE**2, np.full(19, np.nan)], "'S12' are not used", (SIZE, 0)),
        ("a,b,c", [F.real, F.imag], "real and the imaginary part", (F, DELAY)),
        ("theta,signal", [SIZE], "not the intensity", (SIZE, 0)),
        ("# the intensity of beads", [SIZE], "has no title for each column", (SIZE, 0)),
        ("theta,Perpendicular,Parallel", [SIZE**2, SIZE**2], "read as an intensity", (SIZE, 0)),
    ],
)
def test_what_is_left_out_or_assumed_is_pointed_out(header, columns, message, expected, tmp_path):
    with pytest.warns(SpeckleWarning, match=message):
        assert_is(read(write(tmp_path, header, DEGREES, *columns)), *expected)


@pytest.mark.parametrize(
    ("header", "columns", "more", "message"),
    [
        ("theta,magnitude,phase", [SIZE, PHASE], {}, "Set phase_unit"),
        ("theta,magnitude,phase (deg)", [SIZE, PHASE], {"phase_unit": "radians"}, "but phase_unit is radians"),
        ("theta,f", [F], {"phase_unit": "radians"}, "no column is read as a phase"),
        ("theta (rad),f", [F], {}, "title of its angles says radians"),
        ("mu,f", [F], {}, "range of a cosine"),
        ("theta,log intensity", [SIZE], {}, "log10, ln or dB"),
        ("theta,intensity", [np.log(SIZE)], {}, "is negative"),
        ("theta,intensity", [SIZE], {"absolute_phase": True}, "holds no phase"),
        ("theta,intensity,S11", [SIZE, SIZE], {}, "mean the same"),
        ("theta,phase", [PHASE], {}, "size of the amplitude"),
        ("theta,real,phase", [SIZE, PHASE], {}, "no partner"),
        ("theta,amplitude,q", [SIZE, PHASE], {}, "could be an imaginary part"),
        ("theta,real,imag", [F.real, ["n/a"] * 19], {}, "'imag': empty"),
        ("theta,real,imag", [F.real], {}, "'imag': empty"),
        ("theta,real,imag", [F.real, ["1"] + ["(1)"] * 18], {}, r"line 3: '\(1\)'"),
        ("theta,f", [F], {"layout": "columns"}, "Remove layout"),
        ("", [F, F], {}, "no header"),
        ("", [SIZE] * 4, {}, "no header"),
        ("", [SIZE], {"columns": "theta, real, imag"}, "columns names 3"),
        ("", [SIZE], {"columns": "theta, brightness"}, "no known title"),
        ("theta,S1.r,S1.i", [F.real, F.imag], {"conjugate": True}, "convention is missing"),
    ],
)
def test_open_or_contradictory_readings_are_refused(header, columns, more, message, tmp_path):
    with pytest.raises((RuntimeError, ValueError), match=message):
        read(write(tmp_path, header, DEGREES, *columns), **more)


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize(("convention", "factor"), [("f", 1), ("-f", -1), ("S", -1j)])
def test_a_refusal_offers_the_convention_that_is_right(convention, factor, conjugate, tmp_path):
    path = write(tmp_path, "theta,S1", DEGREES, np.conj(factor * F) if conjugate else factor * F)
    with pytest.raises(ValueError, match=f'convention "{convention}" and conjugate {str(conjugate).lower()}'):
        read(path)
    assert_is(read(path, convention=convention, conjugate=conjugate))


def mie_amplitude(dimension):
    beads = {"type": "mie", "radius": 2.0, "index": 1.2, "wavelength": 2 * np.pi}
    return mi.load_dict(beads).model.amplitudes(dimension)[0]


def assert_is_mie(amplitude, dimension):
    exact = mie_amplitude(dimension)
    assert_is(amplitude, np.interp(THETA, ANGLES, exact.values), exact.delay)


def test_a_mie_code_gives_the_mie_plugins_sphere(tmp_path):
    s1, s2 = miepython.S1_S2(1.2, 2.0, np.cos(THETA))
    path = write(tmp_path, "Theta,S1.r,S1.i,S2.r,S2.i", DEGREES, s1.real, s1.imag, s2.real, s2.imag)
    assert_is_mie(read(path, convention="S", conjugate=True), 3)
    with pytest.warns(SpeckleWarning, match="For a cylinder"):
        read(path, 2, absolute_phase=False)


def test_a_cylinders_s_gives_the_mie_plugins_cylinder(tmp_path):
    order = np.arange(-12, 13)
    inner, slope = special.jv(order, 2.4), 1.2 * special.jvp(order, 2.4)
    regular = inner * special.jvp(order, 2.0) - slope * special.jv(order, 2.0)
    outgoing = inner * special.h1vp(order, 2.0) - slope * special.hankel1(order, 2.0)
    s = np.cos(np.outer(THETA, order)) @ (regular / outgoing)
    assert_is_mie(read(write(tmp_path, "theta,S", DEGREES, s), 2, convention="S"), 2)


def test_a_file_and_inline_lists_agree_to_the_bit(tmp_path):
    lists = {"angles": DEGREES, "real": F.real, "imag": F.imag}
    inline = {key: " ".join(map(repr, values.tolist())) for key, values in lists.items()}
    expected = mi.load_dict({"type": "amplitude_table", "unit": "degrees"} | inline).model.amplitudes(3)[0]
    assert read(write(tmp_path, "theta,real,imag", *lists.values())).values.tobytes() == expected.values.tobytes()
