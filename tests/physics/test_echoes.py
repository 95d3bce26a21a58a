"""Spectra from the paths' lengths, gates with legs, confocal views and the group index. Lengths are in millimetres."""

import numpy as np
import pytest

import mi_speckle
from helpers import (
    assert_agrees,
    beam,
    box,
    far,
    lamp,
    load,
    medium,
    moving,
    near,
    relative_distance,
    render,
    ring,
    slow,
    waves,
)
from mi_speckle import analysis, tuning
from mi_speckle.paths.guiding.gates import GateGuide
from tissues import PENCIL, fibres

CONFOCAL = {"type": "confocal"}
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*undersampled", "ignore:.*wavelengths span", "ignore:.*removes an echo"
)


def band(count, path_range, middle=0.0013):
    return {"wavelength": None, "wavelengths": 1 / (1 / middle + (np.arange(count) - count // 2) / path_range)}


def sample(sigma_t=2.0, thickness=0.3, index=1.4, group_index=None, phase=None):
    shape = box((3, 3, thickness / 2), medium(sigma_t, 0.95, 0.5, phase), centre=(0, 0, thickness / 2), index=index)
    return shape | {"bsdf": shape["bsdf"] | {"group_index": group_index}} if group_index else shape


ENDS = {
    "plane waves": (waves(ring([0, 20])), far(ring([180, 160]))),
    "points": ([lamp((0, 0, -1)), lamp((0.1, 0, -1))], near([(0, 0.1, -1), (0, 0, 0.2)])),
    "a point far away": (lamp((0, 0, -1)), far(ring([170]))),
    "a beam far away": (beam(0.1), far(ring([180, 179.9]))),
    "beams at a point": (beam(0.01, [(0, 0, 0.1), (0.01, 0, 0)]), near([(0, 0, -0.5)])),
    "confocal beams": (beam(0.01, [(0, 0, 0.1), (0.01, 0, 0)]), CONFOCAL),
}


@pytest.mark.parametrize(
    ("name", "options"), [("plane waves", {"index": 1}), *(slow(name, {"group_index": 1.45}) for name in ENDS)]
)
def test_a_spectrum_is_what_tracing_each_wavelength_gives(name, options, monkeypatch):
    monkeypatch.setattr(tuning, "LENIENCY_FOR_ECHOES", 1.0)
    scene = load(
        sample(**options), *ENDS[name], integrator="speckle_field", samples=300, realizations=2, **band(10, 0.13)
    )
    found = mi_speckle.render(scene)
    monkeypatch.setattr(tuning, "MOST_TRACED_WAVELENGTHS", 100)
    monkeypatch.setattr(tuning, "FEW_IN_TURN", 100)
    expected = mi_speckle.render(scene)
    assert relative_distance(found["field"], expected["field"].values) < 0.005
    assert relative_distance(found["mean"], expected["mean"].values) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "degrees", "focus"), [(3, 0, 0.0), (3, 1.5, 0.2), (2, 1.0, -0.3)])
@pytest.mark.filterwarnings("ignore:The field of the unscattered light .* by about 1")  # a cautious estimate
def test_a_confocal_view_is_the_far_field_summed_over_its_beam(dimension, degrees, focus, monkeypatch):
    for module in ("calibration.leg_pilots", "endpoints.beam.traced"):  # so that both sensors get the same walks
        monkeypatch.setattr(f"mi_speckle.{module}.looks_back", lambda *_: False)
    waist, wavelength, sides = 0.01, 0.0013, dimension - 1
    source, divergence = beam(waist, (0, 0, focus), ring(degrees)), wavelength / (np.pi * waist)
    t, step = np.linspace(-3, 3, 45, retstep=True)
    t = np.stack(np.meshgrid(t, t if dimension == 3 else [0]), axis=-1).reshape(-1, 2)
    ways = np.column_stack([t * divergence, np.sqrt(1 - np.square(t * divergence).sum(axis=1))]) @ [
        ring(degrees + 90),
        (0, 1, 0),
        ring(degrees),
    ]
    weights = (
        np.exp(-np.square(t).sum(axis=1) - 2j * np.pi / wavelength * focus * ways[:, 2])
        * (step / np.sqrt(np.pi)) ** sides
    )
    weights *= (wavelength / (np.sqrt(np.pi / 2) * waist)) ** (sides / 2)
    options = {
        "integrator": "speckle_field",
        "samples": 100,
        "wavelength": wavelength,
        "dimension": dimension,
        "max_depth": 1,
        "realizations": 6,
    }
    found, apart = (render(sample(), source, sensor, **options) for sensor in (CONFOCAL, far(-ways)))
    assert relative_distance(found["mean"].values, apart["mean"].values @ weights) < 0.01
    assert relative_distance(found["field"].values, apart["field"].values @ weights) < 0.02


@pytest.mark.slow
def test_an_a_scan_follows_the_gates_and_shows_both_faces():
    shape, source, edges = sample(group_index=1.45), beam(0.05), np.array([0.05, 0.25, 0.5, 0.8])
    field = render(
        shape, source, CONFOCAL, integrator="speckle_field", samples=400, realizations=1500, **band(512, 4.0)
    )
    gates = render(shape, source, CONFOCAL, wavelength=0.0013, gates=edges, samples=300_000).squeeze()
    scan = abs(analysis.a_scan(field, start=-0.5, include_mean=False).squeeze()) ** 2
    step, gate = 4.0 / 512, np.digitize(scan["path"], edges) - 1
    powers = np.array(
        [scan[:, gate == n].sum("path") / np.sum(gate == n) * width for n, width in enumerate(np.diff(edges))]
    )
    assert_agrees(
        powers.mean(axis=1),
        np.hypot(powers.std(axis=1) / 1500**0.5, gates["gated_variance_stderr"].values),
        gates["gated_variance"].values,
    )
    faces = abs(analysis.a_scan(field.assign(field=0 * field["field"]), start=-0.5)[0, 0]) ** 2
    front, back = (faces.sel(path=slice(middle - 0.06, middle + 0.06)).sum() * step for middle in (0, 2 * 1.45 * 0.3))
    reflectance, power = (0.4 / 2.4) ** 2, np.pi * 0.05**2 / 2
    defocus = 1 + (0.3 / 1.4 / (np.pi * 0.05**2 / 0.0013)) ** 2
    assert front == pytest.approx(reflectance * power, rel=0.002)
    assert back / front == pytest.approx((1 - reflectance) ** 2 * np.exp(-2 * 2.0 * 0.3) / defocus, rel=0.005)
    assert faces.sel(path=slice(0.1, None)).idxmax() == pytest.approx(2 * 1.45 * 0.3, abs=step)


@pytest.mark.slow
def test_gates_of_a_far_view_are_those_of_a_wide_fibre():
    """The fibre's face lies 3 beyond the origin."""
    block = box((1, 0.8, 0.6), medium(1.5, 0.9, phase=moving(diffusion=1e-9)), index=1.3)
    block["bsdf"]["group_index"], view, aperture, edges = 1.6, ring([-20]), 0.08, np.array([-5, 1.5, 3, 300])
    source, fibre = waves(ring([25])), fibres(3 * view, 2.0, aperture, direction=view)
    taken = render(block, source, fibre, times="0 1", gates=edges + 3, target_error=0.007)
    for method in ("legs", "photons"):
        options = {"times": "0 1", "gates": edges, "method": method, "tolerance": 0.03, "target_error": 0.009}
        found = render(block, source, far(view), **options)
        scale = found["variance"].item()
        assert found["gated_variance"].sum().item() == pytest.approx(scale, rel=0.01)
        for name in ("gated_variance", "gated_temporal_covariance"):
            expected, error = (taken[part].values / (np.pi * aperture**2) for part in (name, f"{name}_stderr"))
            assert_agrees(found[name].values, np.hypot(error, found[f"{name}_stderr"].values), expected, scale=scale)


def test_a_group_index_stretches_the_gates(monkeypatch):
    monkeypatch.setattr(GateGuide, "factor", lambda *_: 1)  # so that both renders have the same walks

    def gated(group_index):
        shape = sample(1.0, 20.0, group_index=group_index)
        return render(shape, PENCIL, fibres([(2, 0, 0)]), gates=np.array([0, 5, 10, 20]) * group_index, samples=5000)[
            "gated_variance"
        ]

    np.testing.assert_allclose(gated(1.4), gated(1.6), rtol=0.002)


@pytest.mark.slow
def test_a_confocal_point_has_its_echo_and_its_speckle():
    source, options = lamp((0, 0, -2)), {"wavelength": 0.0013, "samples": 3000}
    found = render(sample(50.0), source, CONFOCAL, **options)
    with pytest.warns(mi_speckle.SpeckleWarning, match="lies on point source"):
        plain = render(sample(50.0), source, near([(0, 0, -2)]), **options)
    assert found["mean"].item() == pytest.approx(-0.4 / 2.4 * np.exp(2j * np.pi * 4 / 0.0013) / 4, rel=1e-3)
    assert found["variance"].item() == pytest.approx(plain["variance"].item(), rel=1e-3)
