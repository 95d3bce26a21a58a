"""Fits: their warnings, the command, and their values against independent references."""

from time import monotonic

import mitsuba as mi
import numpy as np
import pytest
import scipy.interpolate
from hypothesis import given
from hypothesis import strategies as st

import mi_speckle
from helpers import TRANSPORT, box, camera, far, image, lamp, load, medium, moving, ring, slab, waves
from mi_speckle import SpeckleError, SpeckleWarning
from mi_speckle.analysis import half_space_g1
from mi_speckle.cli import main
from mi_speckle.fitting.api import Fit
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


def wide_grid():
    """Single scattering, and the closed form of g1 at its lags x views."""
    sensor = image(40.0, 4, to_world=mi.ScalarTransform4f().rotate([0, 1, 0], 30))
    scene = load(box((1, 1, 1), medium(0.1, phase=moving(diffusion=2e-8))), sensor=sensor, max_depth=1)
    turns = np.square(prepare(scene)[0].views.vectors - (0, 0, 1)).sum(axis=1)
    return scene, np.exp(-RATE / 2 * 3e-8 * np.outer(LAGS, turns))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["g1", "g2"])
def test_a_grid_gives_the_mean_of_its_views_curves(kind):
    scene, g1 = wide_grid()
    curve = g1.mean(axis=1) if kind == "g1" else 1 + 0.5 * (g1**2).mean(axis=1)
    fit = mi_speckle.fit(scene, ["diffusion"], **{kind: [LAGS, curve]}, error=1e-3)
    assert fit["value"].values == pytest.approx([3e-8, 0.5][: fit.sizes["parameter"]], rel=0.003)


EXPOSURES = [3e-4, 1e-3, 3e-3, 1e-2]


def imaged_slab(diffusion, pixels, half_width, **options):
    inside = layer(tissue(sigma_a=0.02, diffusion=diffusion), bottom=3.0)
    return load(inside, sensor=camera(0.1, half_width, pixels, degrees=180), wavelength=0.000785, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("pixels", "half_width"), [(128, 2), (4, 200)], ids=["few paths a pixel", "dark background"])
def test_the_contrast_of_a_camera(pixels, half_width):
    """The slab is uniform, and fills the middle pixels of the wide view. One pixel with many paths is the reference."""
    one = imaged_slab(1e-6, 1, min(half_width, 100), exposures=EXPOSURES)
    contrast = mi_speckle.render(one, samples=200_000)["contrast"].values.ravel()
    scene = imaged_slab(1.3e-6, pixels, half_width, samples=60_000)
    fit = mi_speckle.fit(scene, ["diffusion"], contrast=[EXPOSURES, contrast], beta=1.0, error=0.002)
    assert_finds(fit, [1e-6])
    assert fit.attrs["samples"] >= 60_000


@pytest.mark.slow
def test_g2_by_gate():
    """A path of length L decays as exp(-2 k^2 D sigma_s L t), once it has scattered many times."""
    edges, lags = np.array([140, 150, 300, 310]), np.linspace(2e-7, 5e-6, 8)
    scene = load(
        layer(tissue(diffusion=2e-6)), PENCIL, fibres([(5, 0, 0), (10, 0, 0)]), wavelength=0.000785, gates=edges
    )
    lengths = np.tile(edges[:-1] + np.diff(edges) / 2, 2) / 1.4
    g2 = 1 + 0.5 * np.exp(-4 * (2 * np.pi * 1.4 / 0.000785) ** 2 * 1e-6 * np.outer(lags, lengths))
    errors = np.broadcast_to([0.001, 1, 0.001] * 2, g2.shape)  # the wide gate has no single length
    table = {"lag": lags} | {f"g2 {n}": g2[:, n] for n in range(6)} | {f"error {n}": errors[:, n] for n in range(6)}
    fit = mi_speckle.fit(scene, ["diffusion"], g2=table, beta=0.5)
    assert fit.attrs["converged"] and fit["value"].item() == pytest.approx(1e-6, rel=0.03)
    assert "3 gates" in fit.attrs["g2_reading"]


def test_gates_are_never_dropped_in_silence():
    with pytest.warns(SpeckleWarning, match="fitted without them. To use them, give 2 columns"):
        Fit(cuvette(gates=[0, 1, 2]), ["diffusion"], {"g1": [LAGS, decay()]}, 0.01, None, None, None, 0.02, 9, 0, None)
    with pytest.raises(SpeckleError, match="gates can be differentiated for fiber and camera"):
        mi_speckle.fit(cuvette(gates=[0, 1]), ["diffusion"], g1=[LAGS, decay()])


@pytest.mark.slow
def test_a_fit_that_determines_nothing_has_not_converged():
    with pytest.warns(SpeckleWarning) as caught:
        fit = mi_speckle.fit(cuvette(), ["diffusion"], g1=[1000 * LAGS, decay()], error=0.01)
    assert not fit.attrs["converged"]
    assert any("determined none of its parameters" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_the_time_limit_cuts_a_long_step_short():
    """Its first step alone would take minutes."""
    lags, began = np.linspace(0.1, 1.2, 60), monotonic()
    scene = load(box((1, 1, 1), medium(20.0, phase=moving(diffusion=1e-11))), sensor=image(20.0, 6))
    with pytest.warns(SpeckleWarning) as caught:
        fit = mi_speckle.fit(scene, ["diffusion"], g1=[lags, np.exp(-lags)], error=0.01, time_limit=3)
    assert monotonic() - began < 3 + 15 and not fit.attrs["converged"]
    assert any("time_limit is reached" in str(warning.message) for warning in caught)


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
        (["diffusion"], {"g1": None, "cone": [LAGS, decay()], "lags": (0, 1)}, "values of g1 or g2"),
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


@given(st.sampled_from(["g", "albedo", "sigma_t"]), st.floats(0.01, 0.95))
def test_an_unknowns_scale_leads_back_to_its_value(name, value):
    scene = load(box((1, 1, 1), medium(0.5, 0.5, 0.5)))
    (unknown,) = read_unknowns(scene, prepare(scene)[0], [name])
    scaled = unknown.scaled_of(value)
    assert unknown.value_at(scaled) == pytest.approx(value)
    assert (unknown.value_at(scaled + 1e-6) - value) * 1e6 == pytest.approx(unknown.derivative_at(scaled), rel=1e-4)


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


@pytest.mark.slow
def test_the_command_fits_a_correlators_file_as_it_comes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lags = np.geomspace(1e-8, 1, 120)
    tissue_options = {"wavelength": 0.000785, "diffusion": 1e-6, "mu_a": 0.01, "mu_s_reduced": 1.0}
    curves = 0.5 * half_space_g1(lags[:, None], [10, 20, 30], **tissue_options) ** 2
    curves += np.where(lags < 3e-8, -2, 9 * np.exp(-lags / 5e-8))[:, None]  # dead time and afterpulses
    rows = "\n".join("\t".join(f"{x:.5E}" for x in row) for row in np.column_stack([1e3 * lags, curves, 0 * lags]))
    (tmp_path / "run.ASC").write_text(f'ALV-7004/USB\n\n"Correlation"\n{rows}\n\n"Count Rate"\n1\t50\t50\t50\t0\n')
    arguments = ["fit", "fibres", "--g2", "run.ASC", "-o", "fit.nc", "-o", "fit.mat", "-P"]
    assert main([*arguments, "diffusion=1e-7:3e-6:1e-4"]) == 0
    assert "channel 3 is empty" in capsys.readouterr().out
    assert mi_speckle.load("fit.nc")["value"].values == pytest.approx([1e-6, 0.5, 0.5, 0.5], rel=0.06)
    assert main([*arguments, "diffusion=2e-6:3e-6:1e-4", "--channels", "0,1,2", "--lags", "2us:0.1 ms"]) == 1
    assert "rows from 2.25e-06 to 9.26e-05 s" in capsys.readouterr().out
