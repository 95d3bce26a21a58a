"""``mi.traverse`` shows every parameter, an update takes effect, and new values compile no kernel."""

import re

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import trimesh

import mi_speckle
from helpers import (
    assert_same_variance,
    beads,
    beam,
    body,
    box,
    camera,
    describe_scene,
    far,
    image,
    medium,
    moving,
    near,
    render,
    ring,
    slab,
    slow,
    transform,
    waves,
)
from mi_speckle import SpeckleError
from mi_speckle.rendering import prepare

HG = {"type": "hg", "g": 0.5}
TABLE = {"type": "amplitude_table", "unit": "degrees", "angles": "0 90 180", "real": "3 2 1"}


def scene_with(**changes):
    return describe_scene(box((1, 1, 1), medium()), samples=10) | changes


def filled(phase):
    return box((1, 1, 1), medium(phase=phase))


def integrator(kind="speckle_cov", **settings):
    return {"type": kind, "wavelength": 0.0005} | settings


PHASE = "shape0.interior_medium.phase_function"
SHIFTED = transform().translate([0, 0.5, 0]).scale(0.25)
# A key, its new value, and the parts of the scene before and after.
UPDATES = [
    ("integrator.wavelength", 0.00051, "integrator", integrator(), integrator(wavelength=0.00051)),
    ("integrator.times", [0, 1e-3], "integrator", integrator(), integrator(times="0 1e-3")),
    ("integrator.max_depth", [], "integrator", integrator(max_depth=2), integrator()),
    ("integrator.entries", "diagonal", "integrator", integrator(), integrator(entries="diagonal")),
    ("integrator.reverse_paths", False, "integrator", integrator(), integrator(reverse_paths=False)),
    ("source0.tilts", np.array([0, 1e-7]), "source0", {"type": "planewave"}, {"type": "planewave", "tilts": "0 1e-7"}),
    ("source0.irradiance", 4, "source0", waves(), waves() | {"irradiance": 4.0}),
    ("source0.waist", 0.2, "source0", beam(0.1), beam(0.2)),
    ("source0.focus", [0, 0.1, 0], "source0", beam(0.1), beam(0.1, (0, 0.1, 0))),
    ("sensor.directions", ring([1, 2]).ravel(), "sensor", far(ring([3])), far(ring([1, 2]))),
    ("sensor.points", [0, 0, 5], "sensor", near([(0, 0, 3)]), near([(0, 0, 5)])),
    ("sensor.fov", 0.2, "sensor", image(0.1, 3), image(0.2, 3)),
    ("sensor.film.width", 5, "sensor", image(0.1, 3), image(0.1, 5, 3)),
    ("sensor.numerical_aperture", 0.02, "sensor", camera(0.01, 0.1, 2), camera(0.02, 0.1, 2)),
    ("sensor.to_world", SHIFTED, "sensor", camera(0.01, 0.1, 2), camera(0.01, 0.1, 2) | {"to_world": SHIFTED}),
    (f"{PHASE}.diffusion", 2e-9, "shape0", filled(moving(HG, diffusion=1e-9)), filled(moving(HG, diffusion=2e-9))),
    (
        f"{PHASE}.velocity",
        [1, 0, 0],
        "shape0",
        filled(moving(HG, diffusion=1.0)),
        filled(moving(HG, diffusion=1.0, velocity=(1, 0, 0))),
    ),
    (f"{PHASE}.g", 0.25, "shape0", filled(moving(HG, diffusion=1.0)), filled(moving(HG | {"g": 0.25}, diffusion=1.0))),
    (f"{PHASE}.radius", 0.4, "shape0", filled(beads(1.0)), filled(beads(1.0) | {"radius": 0.4})),
    (f"{PHASE}.real", [1, 2, 3], "shape0", filled(TABLE), filled(TABLE | {"real": "1 2 3"})),
]


@pytest.mark.filterwarnings("ignore::mi_speckle.SpeckleWarning")
@pytest.mark.parametrize(("key", "value", "part", "before", "after"), UPDATES, ids=[row[0] for row in UPDATES])
def test_an_update_gives_the_scene_that_loading_would(key, value, part, before, after):
    scene, expected = (mi.load_dict(scene_with(**{part: description})) for description in (before, after))
    assert prepare(scene)[0].fingerprint != prepare(expected)[0].fingerprint
    parameters = mi.traverse(scene)
    parameters[key] = value
    parameters.update()
    assert prepare(scene)[0].fingerprint == prepare(expected)[0].fingerprint


def test_a_mesh_file_can_be_exchanged(tmp_path):
    for side in (1, 2):
        trimesh.creation.box([side] * 3).export(tmp_path / f"{side}.stl")
    scene = mi.load_dict(scene_with(shape0=body(medium(), type="meshfile", filename=str(tmp_path / "1.stl"))))
    mi.traverse(scene).update({"shape0.filename": str(tmp_path / "2.stl")})
    assert prepare(scene)[0].boundary.volumes[1] == pytest.approx(8)


def test_a_bad_update_is_refused_until_it_is_mended():
    scene = mi.load_dict(scene_with())
    parameters = mi.traverse(scene)
    for attempt in (lambda: parameters.update({"integrator.wavelength": -1}), lambda: prepare(scene)):
        with pytest.raises(SpeckleError, match="wavelength is -1"):
            attempt()
    parameters.update({"integrator.wavelength": 0.001})
    assert prepare(scene)[0].settings.wavelength == 0.001


@pytest.mark.parametrize(
    "description",
    [
        integrator(),
        integrator("speckle_field"),
        waves(),
        beam(1.0),
        image(0.1, 2),
        near([(0, 0, 1)]),
        camera(0.1, 1, 2),
        beads(1.0),
        TABLE,
        moving(diffusion=1.0),
    ],
    ids=lambda description: description["type"],
)
def test_the_reference_names_every_parameter_that_is_shown(description):
    plugin, stock = mi.load_dict(description), {"sampling_weight", "shutter_open", "shutter_open_time"}
    documented = plugin.__doc__ + (mi.load_dict(integrator()).__doc__ if "wavelength" in description else "")
    documented += mi.load_dict(waves()).__doc__ if "waist" in description else ""
    shown = {key for key in mi.traverse(plugin).keys() if "." not in key} - stock  # noqa: SIM118  (it is no dict)
    assert shown
    assert shown <= set(re.findall(r"\w+", documented))


@pytest.mark.parametrize(("index", "dimension"), [(1.0, 3), slow(1.4, 3), slow(1.0, 2)])
def test_new_values_compile_no_kernel(index, dimension):
    shape = slab(medium(8.0, 0.95, phase=moving(HG, diffusion=1e-9, velocity=(1e-5, 0, 0))), index=index)
    tilts, options = ring(np.arange(8) * 0.002), {"paired": True, "times": "0 1", "dimension": dimension}
    scene = mi.load_dict(describe_scene(shape, waves(tilts), far(tilts), samples=3000, **options))
    parameters, inside = mi.traverse(scene), "shape0.interior_medium"

    def kernels_and_variance(step):
        values = {
            "sigma_t.value.value": 8 + step,
            "albedo.value.value": 0.95 - step / 50,
            "phase_function.g": 0.5 + step / 10,
        }
        values |= {"phase_function.diffusion": 1e-9 * (1 + step), "phase_function.velocity": [1e-5, 0, step * 1e-5]}
        parameters.update({f"{inside}.{key}": value for key, value in values.items()})
        dr.kernel_history_clear()
        with dr.scoped_set_flag(dr.JitFlag.KernelHistory):
            variance = mi_speckle.render(scene)["variance"][0].item()
        return {kernel["hash"] for kernel in dr.kernel_history() if "hash" in kernel}, variance

    (first, variance), (second, other) = kernels_and_variance(0.37), kernels_and_variance(1.21)
    assert other != pytest.approx(variance, rel=0.01)
    assert len(first) > 5
    assert second <= first


def own_phase(value):
    class Own(mi.PhaseFunction):
        def eval_pdf(self, context, interaction, outgoing, active=True):
            density = value(-interaction.wi, outgoing)
            return mi.Spectrum(density), density

        def sample(self, context, interaction, sample1, sample2, active=True):
            return -interaction.wi, mi.Spectrum(1), mi.Float(1)

        def to_string(self):
            return "Own[]"

    mi.register_phase("own", Own)
    return {"type": "own"}


def test_a_users_own_phase_function():
    rayleigh = own_phase(lambda arrival, outgoing: 3 / (16 * np.pi) * (1 + dr.dot(arrival, outgoing) ** 2))
    ends = waves(), far(ring([10, 90]))
    own, stock = (
        render(filled(phase), *ends, samples=50_000, seed=n) for n, phase in enumerate((rayleigh, {"type": "rayleigh"}))
    )
    assert_same_variance(own, stock)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (lambda arrival, outgoing: (1 + 0.5 * outgoing.z) / (4 * np.pi), "more than the scattering angle"),
        (lambda arrival, outgoing: 0 * outgoing.z + 1 / (8 * np.pi), "integrates to 0.5"),
    ],
)
def test_an_own_phase_function_that_is_none_is_refused(value, cause):
    with pytest.raises(SpeckleError, match=cause):
        prepare(mi.load_dict(scene_with(shape0=filled(own_phase(value)))))
