"""Each example runs at a small size, and finds what the manual says."""

import ast
import importlib
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

from mi_speckle import analysis

EXAMPLES = Path(__file__).parents[2] / "examples"
# The scripts of docs/applications/ stand alone, and each has a test of its own below. The others share common.py.
APPLICATIONS = {
    "layered_head",
    "vessel_network",
    "diffusing_waves",
    "focusing",
    "b_scan",
    "angiography",
    "memory_curves",
    "backscattering",
}
EXPERIMENTS = sorted({path.stem for path in EXAMPLES.glob("*.py")} - APPLICATIONS - {"common"})
# Findings of the paper that the figures do not bear out; see docs/gallery.md.
REFUTED = {
    "for g = 0 the pattern is lost (under 0.1) by 0.0075 degrees",
    "every other order is a hundred times weaker",
}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*undersampled", "ignore:The scan spreads"),  # small sizes have few walks
]


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_example(name, tmp_path):
    figure, numbers, claims = importlib.import_module(name).experiment(quick=True)
    assert claims == {claim: claim not in REFUTED for claim in claims}, numbers
    figure.savefig(tmp_path / "picture.png", dpi=30)


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    """Runs a script with other values for some of its constants, and returns its variables."""

    def run(name, **constants):
        path = EXAMPLES / f"{name}.py"
        script = ast.parse(path.read_text(encoding="utf-8"))
        assignments = {ast.unparse(node.targets[0]): node for node in script.body if isinstance(node, ast.Assign)}
        for constant in constants:
            script.body.remove(assignments[constant])
        variables = dict(constants)
        exec(compile(script, path, "exec"), variables)
        assert (tmp_path / f"{name}.png").exists()
        return SimpleNamespace(**variables)

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def test_dcs_and_scos_see_the_brain_best_from_far_away(run_script):
    head = run_script("layered_head", SAMPLES=30_000)
    assert head.g1_change[2] > 3 * head.g1_change[0] > 0
    assert (head.contrast_change[2] > 3 * head.contrast_change[0]).all()
    assert (head.contrast_change > 0).all()


def test_vessels_halve_the_contrast_in_lsci(run_script):
    over_vessels, far_from_vessels = np.nanquantile(run_script("vessel_network", PIXELS=24).contrast, [0.02, 0.9])
    assert over_vessels < far_from_vessels / 2


def test_dws_in_transmission_follows_diffusion_theory(run_script):
    slab = run_script("diffusing_waves", TRANSPORT_DEPTHS=[10], ROOT_LAGS=np.linspace(0, 0.25, 6), SAMPLES=30_000)
    assert slab.differences["transmission", 10] < 0.04


def test_a_shaped_wavefront_focuses_and_follows_the_memory_effect(run_script):
    focus = run_script("focusing", SAMPLES=50_000)
    assert focus.enhancement == pytest.approx(np.pi / 4 * (focus.SEGMENTS**2 - 1) + 1, rel=0.1)
    row, column = focus.target
    assert [image[row].argmax() - column for image in focus.moved_images[:4]] == list(focus.SHIFTS[:4])
    assert focus.peaks / focus.peaks[0] == pytest.approx(focus.predicted, abs=0.03)


def test_angiography_shows_the_vessel_in_a_curved_finger(run_script):
    flow = run_script("angiography", A_SCANS=14).flow
    peak = flow.isel(flow.argmax(...))
    assert (float(peak["x"]), float(peak["depth"])) == pytest.approx((0.1, 0.43), abs=0.1)
    assert flow.sel(depth=slice(None, 0.25)).mean() < 0.01 * flow.sel(depth=slice(0.35, 0.5)).mean()


def test_oct_shows_the_layers_the_duct_and_the_far_face(run_script):
    scan = run_script("b_scan", A_SCANS=8)

    def level(depths, across=(-1, 1)):
        return float(scan.image.sel(depth=slice(*depths), x=slice(*across)).mean())

    assert float(scan.profile.sel(depth=slice(0.6, None)).idxmax()) == pytest.approx(scan.THICKNESS, abs=0.01)
    middle_layer, top_layer = level((0.2, 0.25)), level((0.09, 0.14))
    assert middle_layer > 1.5 * top_layer
    duct, beside_duct = level((0.35, 0.41), (0.07, 0.13)), level((0.35, 0.41), (-1, 0))
    assert duct < 0.2 * beside_duct


def test_the_memory_effect_depends_on_the_material(run_script):
    slabs = run_script("memory_curves", SAMPLES=15_000)
    thin, medium, thick = slabs.studies["optical depth"].values()
    assert thick.values == pytest.approx(slabs.theory, abs=0.06)
    assert thin[-1] > 0.05 > medium[-1]
    assert analysis.half_width(thin) <= 1.25 * analysis.half_width(thick)  # a longer tail, but hardly a wider curve

    widths = {title: list(map(analysis.half_width, curves.values())) for title, curves in slabs.studies.items()}
    assert (np.diff(widths["albedo, in reflection"]) < 0).all()
    assert (np.diff(widths["anisotropy"]) > 0).all()
    assert np.ptp(widths["similar materials"]) < 0.25 * np.mean(widths["similar materials"])


def test_coherent_backscattering_makes_a_cone_in_the_far_field(run_script):
    angles = np.linspace(0, 0.6, 7)
    small = {"MEAN_FREE_PATHS": [20], "CONE_ANGLES": angles, "SIDE": 20, "ARRANGEMENTS": 2000, "SAMPLES": 15_000}
    samples = run_script("backscattering", **small)
    # Of the light that a half space of isotropic scatterers returns, 12% is scattered once, and has no reversed path.
    cone = samples.cones[20] - 1
    assert cone[0] == pytest.approx(0.88, abs=0.04)
    full_width = 2 * np.radians(np.interp(-cone[0] / 2, -cone, angles))
    assert 0.7 < full_width * 2 * np.pi * 20 < 1  # in units of 1 / k l*; a half space has 0.7, and a slab a little more

    far, near = (coherent[30] / incoherent[30] for coherent, incoherent, _ in samples.square.values())
    assert far > 1.3
    assert near - 1 < (far - 1) / 2
    for coherent, _, exact in samples.square.values():
        assert np.linalg.norm(coherent - exact) < 0.06 * np.linalg.norm(exact)
