"""Pilots are bounded, a long render says so, and the advice of warnings can be followed."""

import math
import re

import mitsuba as mi
import numpy as np
import pytest

import mi_speckle
from helpers import (
    assert_agrees,
    beam,
    box,
    camera,
    far,
    grid,
    lamp,
    load,
    medium,
    render,
    ring,
    slab,
    sphere,
    uneven,
    waves,
)
from mi_speckle import SpeckleWarning, progress
from mi_speckle.arrays import index_within
from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.calibration.selection import may_use_legs
from mi_speckle.estimators.photons.tracer import Tracer
from mi_speckle.rendering import prepare
from mi_speckle.run import runner
from tissues import fibres, layer, tissue


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    return now


def said(capsys):
    return capsys.readouterr().err.splitlines()


def tube_of_beads():
    def cylinder(radius, half, inside, outside, **more):
        bsdf = {"type": "dielectric", "int_ior": inside, "ext_ior": outside}
        return {"type": "cylinder", "radius": radius, "p0": [0, -half, 0], "p1": [0, half, 0], "bsdf": bsdf, **more}

    shapes = [cylinder(6.0, 37, 1.47, 1.0), cylinder(5.0, 36, 1.33, 1.47, interior=medium(34.8, g=0.85))]
    return load(shapes, beam(1.0), far(ring([5, 170])), wavelength=532e-6, entries="diagonal")


def sampling_warnings(*scene, **options):
    with pytest.warns(SpeckleWarning) as caught:
        result = render(*scene, **options)
    return result, [
        str(warning.message)
        for warning in caught
        if "walks" in str(warning.message) or "terms" in str(warning.message) or "light" in str(warning.message)
    ]


@pytest.mark.parametrize(
    "first, each, batches, expected",
    [(9, 1, 50, []), (9, 1, 300, ["5 minutes"]), (30, 25, 1000, ["8 hours"]), (1, 0.01, 9000, ["88 s"])],
)
def test_a_forecast_comes_early_and_only_for_long_work(first, each, batches, expected, clock, capsys):
    forecast = progress.Forecast("the render", lambda: "Do less.")
    for number in range(batches):
        clock[0] += each if number else first
        forecast.note(1, lambda number=number: batches - 1 - number)
        if clock[0] > first + 3:
            break
    assert said(capsys) == [f"mi-speckle: The render will take about {time} more. Do less." for time in expected]


def test_a_forecast_admits_what_it_cannot_tell(clock, capsys):
    forecast = progress.Forecast("the render", str)
    for _ in range(40):
        clock[0] += 1
        forecast.note(1, lambda: math.inf)
    assert said(capsys) == [
        "mi-speckle: After 33 s, too little light has arrived to tell how long the render will take."
    ]


def test_a_slow_set_up_names_its_stage(clock, capsys):
    with progress.setting_up(None):
        progress.stage("a quick one")
        clock[0] += 15
        progress.stage("a pilot")
    assert said(capsys) == ["mi-speckle: The set-up has taken 15 s so far. Next: a pilot."]


@pytest.mark.parametrize("options, walks", [({"samples": 10**7}, 10**7), ({"target_error": 0.0005}, None)])
def test_a_long_render_says_how_long_and_what_would_shorten_it(options, walks, clock, capsys, monkeypatch):
    add, errors = runner.Job.add, []

    def timed(job, film, batch, seed):
        if (lines := said(capsys)) or len(errors) > 3:
            raise InterruptedError(*lines)
        clock[0] += len(batch) / 1000
        add(job, film, batch, seed)
        errors.append((film.samples, film.relative_error()))

    monkeypatch.setattr(runner.Job, "add", timed)
    with pytest.raises(InterruptedError, match="lower samples" if walks else "raise target_error") as stop:
        mi_speckle.render(load(box((1, 1, 1), medium())), **options)
    number, unit = re.search(r"about (\d+) (\w+)", str(stop.value)).groups()
    walks = walks or errors[-1][0] * (errors[-1][1] / 0.0005) ** 2
    assert int(number) * {"minutes": 60, "hours": 3600}[unit] == pytest.approx(walks / 1000, rel=0.2)


@pytest.mark.slow
def test_a_thick_samples_pilot_keeps_to_its_share_of_the_time_limit(monkeypatch):
    """A photon takes about 0.3 ms there."""
    photons, trace = [], Tracer.trace
    monkeypatch.setattr(
        Tracer, "trace", lambda self, some, *more: photons.append(len(some)) or trace(self, some, *more)
    )
    plan = calibrate(prepare(tube_of_beads(), time_limit=5)[0])
    assert 0 < sum(photons) < 5000
    assert 2 * plan.batches.block_size * plan.approach.photons.per_walk < 10_000  # the first batch


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mean")
def test_plane_waves_find_the_few_filled_voxels_of_a_grid():
    values = np.zeros((40, 40, 40))
    values[3:5, 30:32, 10:12] = 10
    scene = load(box((1, 1, 1), uneven(grid(values, (1, 1, 1), "nearest"))), waves(), far(ring([180])), max_depth=1)
    assert calibrate(prepare(scene)[0]).approach.legs.launches.tries < 100
    result = mi_speckle.render(scene)
    assert_agrees(result["variance"], result["variance_stderr"], 0.1**2 * -np.expm1(-2) / 8 / np.pi)


def test_legs_are_advised_only_where_they_may_serve():
    assert not may_use_legs(prepare(load(sphere(1.0, medium(), index=1.4), sensor=camera(0.01, 0.1, 2)))[0], "")
    flat = prepare(load(slab(medium(), index=1.4)))[0]
    assert may_use_legs(flat, "method is photons") and not may_use_legs(flat, "legs failed (too many faces)")


@pytest.mark.slow
def test_a_lit_image_has_an_effective_term():
    shape, sensor = (
        box((10, 10, 0.25), medium(15.0, g=0.92), centre=(0, 0, 0.25)),
        camera(0.4, 0.005, 32, centre=(0, 0, 0.2), degrees=180),
    )
    result, texts = sampling_warnings(shape, lamp((0, 0, 0.2)), sensor, integrator="speckle_field", samples=100)
    assert result["effective_terms"].item() == 1 and abs(result["field"]).min() > 0
    assert not any("No scattered light" in text for text in texts)
    assert len({re.search(r"Raise samples.*", text)[0] for text in texts}) == 1


def test_a_dark_fibre_is_undersampled_and_the_geometry_is_not_blamed():
    _, (text,) = sampling_warnings(layer(tissue()), beam(0.1), fibres([(60, 0, 0)]), samples=3)
    assert "undersampled" in text and text.endswith("Raise samples several times.")


def test_the_advice_is_to_raise_what_ended_the_run():
    scene = slab(medium(10.0, g=0.9)), waves(), far(ring([0]))
    assert "Raise samples to" in sampling_warnings(*scene, integrator="speckle_field", samples=20)[1][-1]
    with pytest.warns(SpeckleWarning) as caught:
        render(*scene, target_error=1e-4, time_limit=1e-3)
    assert re.search(r"above target_error\. Raise time_limit", str(caught[-1].message))


def test_an_index_is_in_range_whatever_the_place():
    places = mi.Float([np.nan, -np.inf, -1, 0.9, 1, 4.9, 5, 1e20, np.inf])
    assert index_within(places, 5).numpy().tolist() == [0, 0, 0, 0, 1, 4, 4, 4, 4]
