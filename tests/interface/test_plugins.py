"""The plugins as Mitsuba's users meet them."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

import mi_speckle
from helpers import box, describe_scene, far, image, lamp, load, medium, render, ring, slow, transform, waves
from mi_speckle.scene.loaders import installed_scenes

BACKENDS = ("llvm_", "cuda_") if dr.has_backend(dr.JitBackend.CUDA) else ("llvm_",)

QUICK_SCENES = ("slab", "memory", "cone", "mesh", "nearfield", "fibres")


def cube():
    return box((1, 1, 1), medium(0.8, 0.9, 0.3))


def views_of(sensor):
    return render(cube(), waves(), sensor, entries="diagonal", samples=2)


def test_every_variant_gives_the_same_result():
    def variance():
        grey = {"type": "homogeneous", "sigma_t": {"type": "rgb", "value": 0.5}, "albedo": 0.9}
        sources = [
            waves() | {"irradiance": {"type": "rgb", "value": 2.0}},
            lamp((0, 0, -3), 5.0),
            lamp((0, 0, -4), {"type": "spectrum", "value": 3.0}),
            {"type": "directional", "direction": [0, 1, 0]},
        ]
        return render(box((1, 1, 1), grey), sources, far(ring([0.0, 50])), samples=500)["variance"]

    expected = variance()
    for variant in mi.variants():
        if variant.startswith(BACKENDS):
            mi.set_variant(variant)
            np.testing.assert_allclose(variance(), expected, rtol=1e-3, err_msg=variant)


def test_mi_render_gives_real_and_imaginary_parts_and_fills_the_film(tmp_path):
    scene = load(cube(), waves(ring([0.0, 1])), image(1.0, 5, 3), integrator="speckle_field")
    expected = mi_speckle.render(scene, samples=3000, seed=3)["field"].values
    tensor = mi.render(scene, spp=3000, seed=3).numpy()
    assert tensor.shape == (1, 2, 3, 5, 2)
    np.testing.assert_array_equal(tensor[..., 0] + 1j * tensor[..., 1], expected)
    film = scene.sensors()[0].film()
    np.testing.assert_array_equal(film.develop().numpy(), tensor)
    np.testing.assert_array_equal(np.array(film.bitmap()), tensor.reshape(6, 5, 2))
    film.write(tmp_path / "field.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "field.npz")["field"], expected)


def test_emitters_are_sources_in_file_order():
    sources = [
        lamp((0, 0, -9), 3.0),
        {"type": "planewave", "direction": [1, 0, 0], "count": 2, "start": 0.0, "stop": 90.0},
        {"type": "directional", "direction": [2, 0, 0], "irradiance": 4.0},
    ]
    result = render(cube(), sources, far([(0, 1, 0)]), samples=500)
    np.testing.assert_allclose(result["sources"], [(0, 0, -9), (1, 0, 0), (0, 0, -1), (1, 0, 0)], atol=1e-7)
    assert result["source_is_point"].values.tolist() == [True, False, False, False]
    np.testing.assert_allclose(result["variance"][3], 4 * result["variance"][1], rtol=1e-4)


def test_a_grid_of_directions_spans_its_fov_about_its_axis():
    result = views_of(image(60.0, 4, 2, to_world=transform().rotate([0, 1, 0], 90)))
    assert result["variance"].dims == ("source", "y", "x")
    np.testing.assert_allclose(np.sin(np.radians(result["x"])), [-0.375, -0.125, 0.125, 0.375])
    np.testing.assert_allclose(result["views"][0, 0], [np.sqrt(1 - 0.375**2 - 0.125**2), -0.125, 0.375], atol=1e-6)


def test_a_grid_of_points_covers_the_rectangle():
    film = {"type": "sensor_array", "width": 2, "height": 3}
    result = views_of(
        {"type": "nearfield", "to_world": transform().translate([0, 0, 7]).scale([2, 3, 1]), "film": film}
    )
    np.testing.assert_allclose(result["views"][:, 1], [(1, -2, 7), (1, 0, 7), (1, 2, 7)], atol=1e-12)


def test_rings_are_open_and_arcs_closed():
    np.testing.assert_allclose(views_of({"type": "farfield", "count": 4})["views"], ring([0, 90, 180, 270]), atol=1e-15)
    arc = views_of({"type": "nearfield", "radius": 5.0, "count": 3, "start": -10.0, "stop": 10.0})
    np.testing.assert_allclose(arc["views"], 5 * ring([-10, 0, 10]))


def test_lists_come_from_files_and_tensors_in_double(tmp_path):
    directions = ring([1e-7, 33.0])
    np.save(tmp_path / "v.npy", directions)
    np.savetxt(tmp_path / "v.csv", directions, delimiter=",")
    layouts = [{"filename": str(tmp_path / name)} for name in ("v.npy", "v.csv")]
    for layout in [*layouts, {"directions": mi.TensorXd(directions)}]:
        np.testing.assert_allclose(views_of({"type": "farfield"} | layout)["views"], directions, rtol=1e-15)


def test_a_list_sets_the_size_of_its_film():
    sensor = mi.load_dict({"type": "farfield", "count": 7, "film": {"type": "sensor_array"}})
    assert list(sensor.film().size()) == [7, 1]


def test_updated_parameters_are_rendered():
    scene = load(cube(), samples=500)
    parameters = mi.traverse(scene)
    parameters[next(key for key in parameters.keys() if "sigma_t" in key)] = 2.0  # noqa: SIM118
    parameters.update()
    expected = render(box((1, 1, 1), medium(2.0, 0.9, 0.3)), samples=500)
    np.testing.assert_allclose(mi_speckle.render(scene)["variance"], expected["variance"], rtol=1e-5)


def test_a_second_sensor_is_chosen_or_warned_of():
    scene = mi.load_dict(describe_scene(cube(), samples=2) | {"second": far([(1, 0, 0)])})
    assert mi_speckle.render(scene, sensor=1)["views"].values.tolist() == [[1, 0, 0]]
    with pytest.warns(mi_speckle.SpeckleWarning, match="2 sensors"):
        mi_speckle.render(scene)


@pytest.mark.filterwarnings("ignore::mi_speckle.SpeckleWarning")  # few walks
@pytest.mark.parametrize("name", [name if name in QUICK_SCENES else slow(name) for name in installed_scenes()])
def test_installed_scenes_render_and_draw(name, tmp_path):
    result = mi_speckle.render(mi.load_file(mi_speckle.scene_path(name)), samples=64)
    values = result["field" if "field" in result else "variance"]
    assert np.isfinite(values).all()
    assert np.isfinite(result["mean"]).all() != ("mean_not_computed" in result.attrs)
    assert abs(values).max() > 0
    mi_speckle.save(result, tmp_path / "picture.png")
    assert np.array(mi.Bitmap(str(tmp_path / "picture.png"))).std() > 10


def test_stock_integrators_see_a_planewave_as_its_first_direction():
    def picture(emitter):
        camera = {"type": "orthographic", "to_world": transform().translate([0, 0, -5])}
        camera["film"] = {"type": "hdrfilm", "width": 4, "height": 4, "pixel_format": "luminance"}
        scene = {"type": "scene", "integrator": {"type": "volpath"}, "camera": camera, "shape": cube()}
        return mi.render(mi.load_dict(scene | {"emitter": emitter}), spp=16).numpy()

    expected = picture({"type": "directional", "direction": [1, 0, 0], "irradiance": 2.0})
    assert expected.min() > 0
    np.testing.assert_allclose(picture(waves([(1, 0, 0), (0, 1, 0)]) | {"irradiance": 2.0}), expected, rtol=1e-4)
