"""Measured curves: their titles and units, the files of correlators, and the mean of a model over many pixels."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from mi_speckle import SpeckleError, SpeckleWarning
from mi_speckle.fitting.measurements import read_measurement
from mi_speckle.fitting.models import MeanOverViews, SquaredG1
from mi_speckle.fitting.titles import ANGLE, TIME

converts = pytest.mark.filterwarnings("ignore:.*is converted to seconds")
LAGS = 1e-8 * 2 ** (np.arange(100) / 4)


def read(kind, table, curves=1, error=None, **choices):
    axis = ANGLE if kind in ("memory", "cone", "intensity") else TIME
    return read_measurement(kind, table, axis, curves, error, **choices)


def saved(folder, text):
    (folder / "curve.txt").write_text(text, encoding="utf-8")
    return folder / "curve.txt"


@pytest.mark.parametrize(
    "text",
    [
        "# a remark\ntau_s,g1,err\n0.5,0.9,0.01\n2,0.4,0.02\n",
        "g1(τ);τ [s];σ\n0,9;0,5;0,01\n0,4;2;0,02\n",  # noqa: RUF001
        ",Lag time (s),CH1,std\n0,0.5,0.9,0.01\n1,2,0.4,0.02\n",
        "g1 (%),error (%),correlation time\n90,1,0.5\n40,2,2\n",
    ],
)
def test_tables_as_people_save_them(text, tmp_path):
    found = read("g1", saved(tmp_path, text))
    assert np.column_stack([found.positions, found.values, found.errors]).tolist() == [[0.5, 0.9, 0.01], [2, 0.4, 0.02]]


def test_a_file_that_is_no_text_is_refused_by_name(tmp_path):
    (tmp_path / "curve.dat").write_bytes(b"\0\1\xdc\0")
    with pytest.raises(SpeckleError, match=r"Cannot read .*curve\.dat"):
        read("g2", tmp_path / "curve.dat")


@converts
@pytest.mark.parametrize(
    ("title", "seconds"),
    [
        *((f"lag ({unit})", 1e-3) for unit in ("ms", "milliseconds", "millisec", "msecs", "mS")),
        *((f"lag [{unit}]", 1e-6) for unit in ("µs", "microseconds", "usecs", "uS", "mus", "10^-6 s")),
        *((title, 1e-3) for title in ("tau_ms", "t/ms", "lag in ms", "ms", "lagMs", "Zeit (ms)", "ms lag")),
        *((title, 1) for title in ("lag", "Delay time", "τ", "x", "Var1", "lag (tau)", "tau_values")),
        ("lag (ps)", 1e-12),
        ("lag (min)", 60),
    ],
)
def test_units_of_lags(title, seconds):
    assert read("g1", {title: [1, 2], "g1": [0.9, 0.4]}).positions == pytest.approx([seconds, 2 * seconds], rel=1e-12)


@pytest.mark.parametrize(
    ("title", "degrees"),
    [("tilt (rad)", 180 / np.pi), ("mrad", 0.18 / np.pi), ("angle [arcmin]", 1 / 60), ("scattering angle (°)", 1)],
)
def test_units_of_angles(title, degrees):
    assert read("memory", {title: [1], "C": [1]}).positions == pytest.approx([degrees])


def test_units_in_names_and_captions(tmp_path):
    scipy.io.savemat(tmp_path / "curve.mat", {"g1": [0.9, 0.4, 0.1], "tau_us": [1, 2, 3]})
    for path in (tmp_path / "curve.mat", saved(tmp_path, "# Run 4, with the lag in us\n1 0.9\n2 0.4\n3 0.1\n")):
        with pytest.warns(SpeckleWarning, match="converted to seconds"):
            assert read("g1", path).positions == pytest.approx([1e-6, 2e-6, 3e-6])


@converts
@pytest.mark.parametrize(
    ("top", "seconds"),
    [("# all times in ms\nlag,g1", 1e-3), ("lag,g1\nms,-", 1e-3), ("# Acquisition time (min): 2\nlag,g1", 1)],
)
def test_units_beside_the_titles(top, seconds, tmp_path):
    assert read("g1", saved(tmp_path, f"{top}\n1,0.9\n2,0.4\n3,0.1\n")).positions[0] == seconds


@pytest.mark.parametrize(
    ("kind", "titles", "named"),
    [
        *(("g1", (title, "g1"), title) for title in ("lag (ticks)", "lag (mm)", "lag_clocks", "log10 lag", "exposure")),
        *(("g1", ("lag", title), title) for title in ("g2-1", "g₂(τ)", "K", "|g1|^2", "ln g1", "sqrt(g2-1)")),
        *(("g2", ("lag", title), title) for title in ("g1", "contrast", "count rate", "log(g2-1)")),
        *(("contrast", ("T", title), title) for title in ("1/K^2", "g2", "speckle variance", "K^-2")),
        ("contrast", ("lag", "K"), "lag"),
        ("contrast", ("T", "K^2", "K error"), "K error"),
        ("g1", ("lag", "g1", "error (%)"), "error (%)"),
        ("g1", ("lag", "g1", "relative error"), "relative error"),
        ("memory", ("tilt", "g1"), "g1"),
        ("memory", ("tilt (s)", "C"), "tilt (s)"),
        ("cone", ("angle", "intensity (dB)"), "intensity (dB)"),
    ],
)
def test_a_title_that_cannot_be_obeyed_is_refused_by_name(kind, titles, named):
    with pytest.raises(SpeckleError) as refusal:
        read(kind, dict.fromkeys(titles, (0.5, 0.4)))
    assert repr(named) in str(refusal.value)


@pytest.mark.parametrize("title", ["K^2", "K²", "K2", "k**2", "K_squared", "Ksq", "squared contrast", "$K^{2}(T)$"])
def test_a_squared_contrast_is_rooted_with_its_errors(title):
    table = {"exposure": [1, 2], title: [0.25, 0.04]}
    for found in (read("contrast", table, error=0.01), read("contrast", table | {"error": [0.01, 0.01]})):
        assert np.column_stack([found.values, found.errors]) == pytest.approx(np.array([[0.5, 0.01], [0.2, 0.025]]))


@pytest.mark.parametrize("title", ["K", "K 2", "K_2", "contrast at 2 mm", "fibre2"])
def test_a_numbered_contrast_is_not_rooted(title):
    assert read("contrast", {"exposure": [1, 2], title: [0.25, 0.04]}).values.ravel().tolist() == [0.25, 0.04]


def test_numbered_contrasts_are_not_taken_for_a_square():
    found = read("contrast", {"exposure": [1, 2], "K1": [0.5, 0.4], "K2": [0.25, 0.04]}, 2)
    assert found.values.tolist() == [[0.5, 0.25], [0.4, 0.04]]


@pytest.mark.parametrize(
    ("title", "values"),
    [("g2-1", [0.99, 0.9]), ("g2_minus_1", [0.99, 0.9]), ("g2", [0.97, 0.9]), ("g2 fibre-1", [1.99, 1.9])],
)
def test_g2_with_and_without_its_one(title, values):
    assert read("g2", {"lag": [1, 2], title: values}).values.ravel() == pytest.approx(1 + np.mod(values, 1))


def test_channels_and_lags_of_a_table():
    table = {"lag": [1, 2, 3], "a": [0.9, 0.8, 0.7], "b": [0.7, 0.6, 0.5], "c": [0.3, 0.2, 0.1]}
    found = read("g1", table, 2, 0.02, channels=[2, [0, 1]], lags=(2, None))
    assert found.positions.tolist() == [2, 3] and found.values == pytest.approx(np.array([[0.2, 0.7], [0.1, 0.6]]))
    assert found.errors[0] == pytest.approx([0.02, 0.02 / 2**0.5])


@pytest.mark.parametrize(
    "text", ["lag,g1\n1 ms,0.9\n2 ms,0.8\n3 ms,0.7\n", "lag,a,b\n1 ms,0.9,0.8\n2 ms,0.8,0.7\n3 ms,0.7,0.6\n"]
)
def test_lags_with_units_in_their_cells_are_refused(text, tmp_path):
    with pytest.raises(SpeckleError, match=r"holds text|not a number"):
        read("g1", saved(tmp_path, text), channels=[0])


def test_a_long_curve_is_thinned_and_a_longer_text_refused(tmp_path):
    lags = 1e-7 * np.arange(300_000)
    with pytest.warns(SpeckleWarning, match="300,000 rows"):
        found = read("g1", [lags, np.exp(-1e4 * lags)])
    assert len(found.positions) <= 500 and found.positions[[0, -1]].tolist() == [1e-7, lags[-1]]
    assert found.values.ravel() == pytest.approx(np.exp(-1e4 * found.positions))
    with pytest.raises(SpeckleError, match="more than 50,000 lines"):
        read("g1", saved(tmp_path, "1,0.5\n" * 50_001))


def decay(rate=1e4, beta=0.5):
    """g2 - 1, with a dead time and afterpulses."""
    return np.where(LAGS < 4e-8, -1, beta * np.exp(-rate * LAGS) + 5 * np.exp(-LAGS / 4e-8))


def block(*columns):
    return "".join("".join(f"\t{value:.9E}" for value in row)[1:] + "\n" for row in zip(*columns, strict=True))


def alv(*curves, mode="A-CH0+1", heading='"Correlation"'):
    counts = block([1, 2], *[[50, 51]] * len(curves))
    top = f'ALV-7004/USB\nMode :\t"{mode}"\nMeanCR0 [kHz] :\t50.0\n'
    return f'{top}\n{heading}\n{block(1e3 * LAGS, *curves)}\n"Count Rate"\n{counts}\nMonitor Diode\t1.00\n'


def sin(*curves):
    rows = block(LAGS, *(1 + curve for curve in curves))
    return f"FLXA\n[Parameters]\nMode= Single Auto\n[CorrelationFunction]\n{rows}\n[IntensityHistory]\n0.0\t5e4\t5e4\n"


def lsi(curve):
    rows = block(LAGS, curve)
    return f"Auto Correlation\nDuration (s):\t10\n\nLag time (s)    g2-1\n{rows}Count Rate History (KHz)\n0\t50\t50\n"


@pytest.mark.parametrize(
    "text",
    [
        alv(decay()),
        alv(0 * LAGS, decay(), decay()),
        alv(decay()).replace(".", ","),
        alv(decay()).replace("\t", ",").replace('"', ""),
        alv(decay()).partition('"Count')[0],
        alv(decay(), decay(beta=0.4), heading='"Correlation (Multi, Averaged)"\n"Lag [ms]"\t"Average"\t" 1,  50.0"'),
        sin(decay()),
        sin(decay(), 0 * LAGS - 1),
        lsi(decay()),
    ],
    ids=lambda text: text[:4],
)
def test_a_correlators_file_gives_the_decay_alone(text, tmp_path):
    found = read("g2", saved(tmp_path, text))
    assert 1e-6 < found.positions[0] < 1.2e-6 and 7e-4 < found.positions[-1] < 1e-3
    assert found.values.ravel() == pytest.approx(1 + 0.5 * np.exp(-1e4 * found.positions))


def test_a_cross_correlation_begins_earlier(tmp_path):
    assert read("g2", saved(tmp_path, alv(decay(), mode="C-CH0/1+1/0"))).positions[0] < 1.2e-7


def test_lags_that_a_measurement_did_not_reach_are_left_out(tmp_path):
    found = read("g2", saved(tmp_path, sin(np.where(LAGS < 0.1, decay(), -1))), lags=(1e-6, np.inf))
    assert 0.08 < found.positions[-1] < 0.1


def test_the_channels_of_a_correlator(tmp_path):
    path = saved(tmp_path, alv(decay(beta=0.4), 0 * LAGS, decay(beta=0.5)))

    def betas(curves, **choices):
        found = read("g2", path, curves, **choices)
        return (found.values[0] - 1) * np.exp(1e4 * found.positions[0])

    assert betas(2) == pytest.approx([0.4, 0.5])
    assert betas(2, channels=[2, 0]) == pytest.approx([0.5, 0.4])
    assert betas(1, channels=[0, 2]) == pytest.approx([0.45])
    with pytest.warns(SpeckleWarning, match="channels 0, 2 are averaged"):
        assert betas(1) == pytest.approx([0.45])


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (alv(decay(), decay(3e4)), {}, "hold different ones"),
        (alv(decay(), decay(3e4)), {"curves": 3}, "the scene gives 3"),
        (alv(decay(), 0 * LAGS), {"channels": [1]}, "channel 1 is empty"),
        (alv(decay()), {"channels": [1]}, "no channel 1"),
        (alv(decay()), {"channels": [0, 0]}, "each once"),
        (alv(decay()), {"kind": "g1"}, "holds g2, not g1"),
        (alv(decay()), {"lags": (5, 9)}, "none lies from 5 to 9 s"),
        (alv(decay()), {"lags": (1e-3, 1e-6)}, "shortest, longest"),
        (alv(decay()).replace("1.000000000E-05", "#VALUE!"), {}, "line 6"),
        (alv(decay()).replace("\t-1.000000000E+00\n", "\n", 2).replace("E-05\n", "E-05\t1\n", 1), {}, "line 7 has 1"),
        (alv(decay()).replace('"Correlation"', ""), {}, "0 blocks"),
        (alv(decay()) * 2, {}, "2 blocks"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_correlators_files_that_are_refused(text, options, words, tmp_path):
    with pytest.raises(SpeckleError, match=words):
        read(**{"kind": "g2", "table": saved(tmp_path, text)} | options)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, len(alv(decay()))), st.sampled_from(["", "\n", "x", ",", "\t"]))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, place, damage):
    text = alv(decay())
    try:
        found = read("g2", saved(tmp_path_factory.getbasetemp(), text[:place] + damage + text[place + 1 :]))
    except SpeckleError:
        return
    assert np.median(abs(found.values.ravel() - 1 - 0.5 * np.exp(-1e4 * found.positions))) < 1e-6


def camera_model(paths_a_pixel, g1_of):
    """The mean of |g1|^2 from 8 groups of paths. ``g1_of`` draws each path's own g1, given its pixel."""
    random, pixels = np.random.default_rng(0), len(paths_a_pixel)
    pixel = np.repeat(np.arange(pixels), random.poisson(paths_a_pixel))
    sums = np.zeros((8, pixels, 2), complex)
    values = np.column_stack([np.ones(len(pixel)), g1_of(pixel, random)])
    np.add.at(sums, (random.integers(8, size=len(pixel)), pixel), values)
    mean = MeanOverViews(
        SquaredG1("G1"), lambda squares: squares[:, None, None, :, 1], lambda own: own["G1"][:, None, :, 0].real, 2, 1
    )
    return mean.unbiased({"G1": sums})


def test_few_paths_in_a_pixel_do_not_raise_its_g2():
    """With 6 paths, the square of their mean would be 0.50."""
    model = camera_model(np.full(20_000, 6), lambda pixel, random: np.exp(1j * random.normal(0, 1, len(pixel))))
    assert model.values[0].item() == pytest.approx(np.exp(-1), abs=0.008)


@pytest.mark.parametrize(("dim", "most"), [(0, 0.001), (1, 0.3), (4, 0.06), (12, 0.002)])
def test_pixels_that_have_had_no_light_yet_count_as_an_error_but_background_does_not(dim, most):
    model = camera_model(np.repeat([30, dim, 0], 2000), lambda pixel, _: np.where(pixel < 2000, 0.9, 0.3))
    truth = (0.81 + 0.09) / 2 if dim else 0.81
    assert abs(model.values[0].item() - truth) - 1e-9 <= np.linalg.norm(model.biases) < most
