"""Fits: their tables, their warnings, the command, and their values against independent references."""

import mitsuba as mi
import numpy as np
import pytest
import scipy.interpolate
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import mi_speckle
from helpers import TRANSPORT, box, far, lamp, load, medium, moving, ring, slab, waves
from mi_speckle import SpeckleError, SpeckleWarning
from mi_speckle.cli import main
from mi_speckle.fitting.measurements import ANGLE, TIME, read_measurement
from mi_speckle.fitting.unknowns import read_unknowns
from mi_speckle.rendering import prepare
from tissues import CASES, PENCIL, fibres, layer, tissue

LAGS = np.linspace(0.1, 1.2, 12)
RATE = 2 * (2 * np.pi / 0.0005) ** 2  # of g1 over the diffusion, for single scattering through a right angle


def cuvette(diffusion=2e-9, **options):
    return load(
        box((1, 1, 1), medium(0.5, phase=moving(diffusion=diffusion))), sensor=far(ring([90])), max_depth=1, **options
    )


def decay(diffusion=4e-9):
    return np.exp(-RATE * diffusion * LAGS)


def near_fibres(diffusion):
    return load(layer(tissue(diffusion=diffusion)), PENCIL, fibres([(10, 0, 0), (20, 0, 0)]), wavelength=0.000785)


def assert_finds(fit, truth):
    values, errors = (fit[name].values[: len(truth)] for name in ("value", "stderr"))
    assert fit.attrs["converged"]
    assert (abs(values - truth) < 3 * errors).all() and abs(values / truth - 1).max() < 0.05


@pytest.mark.parametrize("offset", [0, 1])
def test_g2_gives_diffusion_and_beta_and_leaves_the_scene(offset):
    scene, noise = cuvette(), np.random.default_rng(0).normal(0, 0.002, len(LAGS))
    fit = mi_speckle.fit(scene, ["diffusion"], g2={"lag": LAGS, "g2": offset + 0.45 * decay() ** 2 + noise})
    assert fit["parameter"].values.tolist() == ["diffusion", "g2.beta"]
    assert_finds(fit, [4e-9, 0.45])
    assert mi.traverse(scene)["shape0.interior_medium.phase_function.diffusion"][0] == 2e-9


@pytest.mark.slow
def test_uncertainties_match_the_scatter_over_measurements():
    noises = np.random.default_rng(0).normal(0, 0.01, (25, len(LAGS)))
    fits = [mi_speckle.fit(cuvette(4e-9), ["diffusion"], g1=[LAGS, decay() + noise], error=0.01) for noise in noises]
    exact = 0.01 / np.linalg.norm(RATE * LAGS * decay())
    assert [fit["stderr"].item() for fit in fits] == pytest.approx([exact] * 25, rel=0.05)
    assert np.std([fit["value"].item() for fit in fits]) == pytest.approx(exact, rel=0.4)


@pytest.mark.slow
def test_two_kinds_of_curve_from_analog_photons():
    case = CASES[0]
    g1 = np.array([fibre["g1"] for fibre in case["fibres"][:2]])
    exposures, share = np.array([2e-5, 5e-5, 1e-4]), np.linspace(0, 1, 2001)
    squares = scipy.interpolate.PchipInterpolator(case["times"], np.log(g1**2), axis=1)(np.outer(exposures, share))
    contrast = np.sqrt(0.5 * 2 * np.trapezoid((1 - share) * np.exp(squares), share))
    tables = {"g1": np.vstack([case["times"], g1]).T, "contrast": np.vstack([exposures, contrast]).T}
    assert_finds(
        mi_speckle.fit(near_fibres(2e-6), ["diffusion"], **tables, error=0.003, target_error=0.01), [1e-6, 0.5, 0.5]
    )


@pytest.mark.slow
def test_a_backscatter_cone_on_any_scale():
    cone = TRANSPORT["slab_cone"][0]
    table = {
        "angle (mrad)": np.radians(cone["degrees_from_backscatter"]) * 1e3,
        "counts": 1e4 * np.array(cone["intensity_per_area"]),
    }
    assert_finds(mi_speckle.fit(load(slab(medium(10.0, 0.95))), {"sigma_t": (1, 100)}, cone=table, error=5), [20])


@pytest.mark.slow
def test_the_view_follows_a_tilt_as_in_the_scene():
    memory, sources = TRANSPORT["slab_memory"][0], ring([0, 1])
    table = np.column_stack([memory["tilt_degrees"], memory["intensity_correlation"]])
    scene = load(slab(medium(10.0, 0.9)), waves(sources), far(sources), paired=True)
    assert mi_speckle.fit(scene, ["albedo"], memory=table, error=0.01, target_error=0.05, time_limit=60)[
        "memory_fitted"
    ].values.ravel() == pytest.approx(table[:, 1], abs=0.015)


@pytest.mark.parametrize(
    ("parameters", "options", "words"),
    [
        (["diffusion", "albedo"], {}, "hardly depend on albedo"),
        ({"diffusion": (1e-9, 3e-9)}, {"error": None}, "ended at its bound 3e-09"),
        (["diffusion"], {"g1": [LAGS, 0.9 * decay() ** 0.5]}, "misses the data"),
        ({"diffusion": (0, 1e-11, 1)}, {"time_limit": 1e-3}, "not converged: after step 1 the values still move"),
        (["sigma_s", "g"], {"g1": None, "intensity": [(90, 0.1)]}, "cannot tell sigma_s from g"),
    ],
)
def test_warnings(parameters, options, words):
    scene = cuvette() if "g" not in parameters else load(box((1, 1, 1), medium(0.5, g=0.3)), max_depth=1)
    with pytest.warns(SpeckleWarning) as caught:
        mi_speckle.fit(scene, parameters, **{"g1": [LAGS, decay()], "error": 0.002} | options)
    assert any(words in str(warning.message) for warning in caught), [str(one.message) for one in caught]


@pytest.mark.parametrize(
    ("parameters", "options", "words"),
    [
        (["diffusion"], {"g1": None}, "nothing to fit to"),
        ({"diffusion": (1e-8, 1e-7)}, {}, "bounds around the start"),
        ({"diffusion": 3}, {}, r"Give \(lower, upper\)"),
        (["velocity"], {}, "not one number"),
        (["velocity_x"], {}, "starts at 0 and has no bounds"),
        (["sigma_s", "albedo"], {}, "mix sigma_s and sigma_a with sigma_t and albedo"),
        (["diffusion"], {"g1": [LAGS, 1.3 + decay()]}, "if it is g2"),
        (["diffusion"], {"g1": np.ones((5, 3))}, "3 columns without titles"),
        (["diffusion"], {"g1": [(1, 0.5)]}, "too few values"),
        (["diffusion"], {"g1": [-LAGS, decay()]}, "has lag -1.2"),
        (["diffusion"], {"beta": 0.5}, "only with g2 or contrast"),
        (["diffusion"], {"contrast": [LAGS, decay()]}, "needs the sensor fiber or camera"),
        (["diffusion"], {"memory": [LAGS, decay()]}, "Give two pairs"),
    ],
)
def test_refusals(parameters, options, words):
    with pytest.raises(SpeckleError, match=words):
        mi_speckle.fit(cuvette(), parameters, **{"g1": [LAGS, decay()]} | options)


def test_angles_need_directions():
    with pytest.raises(SpeckleError, match="planewave and farfield"):
        mi_speckle.fit(load(box((1, 1, 1), medium()), lamp((0, 0, -3))), ["g"], cone=[LAGS, decay()])


@pytest.mark.parametrize(
    "text",
    [
        "# a remark\ntau_s,g1,err\n0.5,0.9,0.01\n2,0.4,0.02\n",
        "g1(τ);τ [s];σ\n0,9;0,5;0,01\n0,4;2;0,02\n",  # noqa: RUF001
        ",Lag time (s),CH1,std\n0,0.5,0.9,0.01\n1,2,0.4,0.02\n",
    ],
)
def test_tables_as_people_save_them(text, tmp_path):
    (tmp_path / "curve.csv").write_text(text, encoding="utf-8")
    found = read_measurement("g1", tmp_path / "curve.csv", TIME, 1, None)
    assert np.column_stack([found.positions, found.values, found.errors]).tolist() == [[0.5, 0.9, 0.01], [2, 0.4, 0.02]]


def test_units_in_titles(tmp_path):
    scipy.io.savemat(tmp_path / "curve.mat", {"g1": [0.9, 0.4, 0.1], "tau_us": [1, 2, 3]})
    with pytest.warns(SpeckleWarning, match="converted to seconds"):
        assert read_measurement("g1", tmp_path / "curve.mat", TIME, 1, None).positions == pytest.approx(
            [1e-6, 2e-6, 3e-6]
        )
    assert read_measurement("memory", {"tilt (rad)": [np.pi], "C": [1]}, ANGLE, 1, None).positions == pytest.approx(
        [180]
    )


@given(st.sampled_from(["g", "albedo", "sigma_t"]), st.floats(0.01, 0.95))
def test_an_unknowns_scale_leads_back_to_its_value(name, value):
    scene = load(box((1, 1, 1), medium(0.5, 0.5, 0.5)))
    (unknown,) = read_unknowns(scene, prepare(scene)[0], [name])
    place = unknown.place_of(value)
    assert unknown.value_at(place) == pytest.approx(value)
    assert (unknown.value_at(place + 1e-6) - value) * 1e6 == pytest.approx(unknown.rate_at(place), rel=1e-4)


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("g1.txt", np.column_stack([CASES[0]["times"], *(fibre["g1"] for fibre in CASES[0]["fibres"])]))
    arguments = ["fit", "fibres", "-P", "diffusion=1e-7:3e-6:1e-4", "--g1", "g1.txt", "--error", "0.003"]
    assert main([*arguments, "-o", "fit.exr"]) == 1
    assert main(arguments) == 0
    assert "diffusion = " in capsys.readouterr().out
    assert_finds(mi_speckle.load("fibres-fit.npz"), [1e-6])
    assert main(["plot", "fibres-fit.npz", "-o", "again.png"]) == 0
