"""The units that files state, and the scene's."""

import mitsuba as mi
import nibabel
import numpy as np
import pytest
import scipy.io

from mi_speckle import SpeckleError, SpeckleWarning
from mi_speckle.inputs.files import noting_readings
from mi_speckle.rendering import prepare
from mi_speckle.scene.plugin_units import renew_unit

PER_MM = {"m": 1e-3, "cm": 0.1, "mm": 1, "um": 1e3, "nm": 1e6}
BLOCK = np.ones((24, 24, 24), np.uint8)
pytestmark = pytest.mark.filterwarnings("ignore:.*smoothing its surface")


def integrator(unit="mm", is_given=True):
    return {"type": "speckle_cov", "wavelength": 785e-6 * PER_MM[unit]} | ({"length_unit": unit} if is_given else {})


def scene_of(plugin, *unit):
    return mi.load_dict({"type": "scene", "integrator": integrator(*unit), "plugin": plugin})


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return str(path)


def scan(folder, unit, **more):
    """A block with an edge of 12 mm."""
    if unit == "mcx":
        scipy.io.savemat(path := folder / "cfg.mat", {"cfg": {"vol": BLOCK, "unitinmm": 0.5}})
    else:
        image = nibabel.Nifti1Image(BLOCK, np.diag([0.5 * PER_MM[unit]] * 3 + [1]))
        image.header.set_xyzt_units({"m": "meter", "mm": "mm", "um": "micron"}[unit], "sec")
        nibabel.save(image, path := folder / "block.nii")
    coefficients = {} if "tissues" in more else {"mu_a": 0.01, "mu_s_reduced": 1.0}
    return {"type": "labelvolume", "filename": str(path)} | coefficients | more


def edge(scene):
    return float(scene.shapes()[0].bbox().extents()[0])


def points(path, text):
    return {"type": "nearfield", "filename": written(path, text)}


@pytest.mark.parametrize("stated", ["m", "mm", "um", "mcx"])
def test_scans_of_one_body_give_one_body(stated, tmp_path):
    for unit, is_given in (("mm", False), ("cm", True)):
        assert edge(scene_of(scan(tmp_path, stated), unit, is_given)) == pytest.approx(12 * PER_MM[unit], rel=0.02)


def test_a_scene_that_deals_with_a_scans_unit_itself_is_left_alone(tmp_path):
    shrunk = scan(tmp_path, "um", to_world=mi.ScalarTransform4f().scale(1e-3))
    assert edge(scene_of(shrunk, "mm", False)) == pytest.approx(12, rel=0.02)
    assert edge(scene_of(scan(tmp_path, "um"), "um", False)) == pytest.approx(12_000, rel=0.02)
    assert edge(scene_of(scan(tmp_path, "um", voxel_size=1), "mm", True)) == pytest.approx(24, rel=0.02)
    halved = scan(tmp_path, "mcx", to_world=mi.ScalarTransform4f().scale(0.5))
    assert edge(scene_of(halved, "mm", False)) == pytest.approx(12, rel=0.02)


@pytest.mark.parametrize(
    ("text", "is_given"),
    [
        ("mua,musp,Db\n1/cm,cm-1,cm2/s\n0.3,7,1e-8", True),
        ("mua (1/mm),musp (1/m),Db (µm²/ms)\n0.03,700,1e-3", True),
        ("mua (1/mm),musp (1/mm),Db (µm²/s)\n0.03,0.7,1", False),
    ],
)
def test_tissues_are_converted(text, is_given, tmp_path):
    shape = scan(tmp_path, "mm", tissues=written(tmp_path / "t.csv", text))
    tissue = scene_of(shape, "mm", is_given).shapes()[0].anatomy.tissues[1]
    assert (tissue.mu_a, tissue.mu_s, tissue.diffusion) == pytest.approx((0.03, 0.7, 1e-6), rel=1e-12)


def test_mcxs_table_is_per_millimetre(tmp_path):
    shape = scan(tmp_path, "mm", tissues=written(tmp_path / "t.csv", "0 0 1 1\n0.03 7 0.9 1"))
    assert scene_of(shape, "cm").shapes()[0].anatomy.tissues[1].mu_s == pytest.approx(70)


def test_points_are_converted_by_their_titles_or_by_bids(tmp_path):
    written(tmp_path / "sub-01_coordsystem.json", '{"NIRSCoordinateUnits": "m"}')
    written(tmp_path / "sub-02_coordsystem.json", '{"NIRSCoordinateUnits": "cm"}')
    for name, text in (
        ("p.csv", "x_cm,y_cm,z_cm\n1,2,3"),
        ("p.csv", "x,y,z,unit\n1,2,3,cm"),
        ("p.csv", "x,y,z (cm)\n1,2,3"),
        ("sub-01_optodes.tsv", "name\tx\ty\tz\nD1\t0.01\t0.02\t0.03"),
    ):
        np.testing.assert_allclose(scene_of(points(tmp_path / name, text)).sensors()[0].views.vectors, [[10, 20, 30]])


def test_what_needs_length_unit_says_so(tmp_path):
    in_cm = scan(tmp_path, "um", tissues=written(tmp_path / "t.csv", "mua,musp\n1/cm,1/cm\n0.3,7"))
    in_ms = {"type": "moving", "filename": written(tmp_path / "msd.csv", "lag (ms),msd\n1,1\n2,2")}
    for plugin, unit in (
        (in_cm, "mm"),
        (in_ms, "mm"),
        (points(tmp_path / "p.csv", "x (cm),y (cm),z (cm)\n1,2,3"), "mm"),
        (scan(tmp_path, "um"), "cm"),
    ):
        with pytest.raises(SpeckleError, match="Set the integrator's length_unit"):
            scene_of(plugin, unit, False)
    with pytest.warns(SpeckleWarning, match="suggests a scene in um"):
        scene_of(points(tmp_path / "p.csv", "x (mm),y (mm),z (mm)\n1,2,3"), "um", False)
    with pytest.warns(SpeckleWarning, match="says 'in cm' above its numbers"):
        scene_of(points(tmp_path / "p.csv", "# All in cm\nx,y,z\n1,2,3"))
    with pytest.raises(SpeckleError, match="'musp' states no unit"):
        scene_of(scan(tmp_path, "mm", tissues=written(tmp_path / "t.csv", "mua (1/cm),musp\n0.3,7")))


def test_plugins_follow_an_integrator_that_comes_later_or_changes(tmp_path):
    phase = {"type": "moving", "filename": written(tmp_path / "msd.csv", "lag (ms),MSD (µm²)\n1,6\n2,12")}
    parts = {
        "body": mi.load_dict(scan(tmp_path, "um")),
        "sensor": mi.load_dict(points(tmp_path / "p.csv", "x (cm),y (cm),z (cm)\n1,2,3")),
        "gel": mi.load_dict({"type": "sphere", "interior": {"type": "homogeneous", "phase": phase}}),
    }
    scene = mi.load_dict({"type": "scene", "integrator": integrator("cm")} | parts)
    parameters = mi.traverse(scene)
    assert not [key for key in parameters.keys() if "_scene_unit" in key]  # noqa: SIM118  (it is no dict)
    for unit in ("cm", "mm"):
        parameters["integrator.length_unit"] = unit
        parameters.update()
        renew_unit(scene, parts["sensor"], scene.integrator().settings)
        assert parts["body"].bbox().extents()[0] == pytest.approx(12 * PER_MM[unit], rel=0.02)
        np.testing.assert_allclose(parts["sensor"].views.vectors, np.array([[10, 20, 30]]) * PER_MM[unit])
        clock = parts["gel"].interior_medium().phase_function().motion.clock
        assert (clock.lags[0], clock.readings[0]) == pytest.approx((1e-3, 1e-6 * PER_MM[unit] ** 2), rel=1e-12)
    with pytest.raises(SpeckleError, match="Set the integrator's length_unit"):
        prepare(scene, integrator=mi.load_dict(integrator("mm", False)))


def test_each_reading_is_told(tmp_path):
    table = written(tmp_path / "t.csv", "index,name,mua (1/cm),musp (1/cm)\n0,air,0,0\n1,scalp,0.3,7")
    amplitudes = written(tmp_path / "f.csv", "theta (mrad),intensity\n0,1\n1570.8,1\n3141.6,1")
    with noting_readings() as readings:
        scene_of(scan(tmp_path, "um", tissues=table))
        mi.load_dict({"type": "amplitude_table", "filename": amplitudes})
    told = "\n".join(readings)
    for words in (
        "'musp (1/cm)': mu_s_reduced, in 1/cm, multiplied by 0.1 to be in 1/mm",
        "labels 1, from the index column",
        "each 0.5 x 0.5 x 0.5 mm, converted from um",
        "'theta (mrad)': angle, radians",
    ):
        assert words in told
