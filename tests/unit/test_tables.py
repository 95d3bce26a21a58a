"""Tables as people save them."""

import pickle

import mitsuba as mi
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import mi_speckle

POINTS = np.array([[0.5, -1.25, 3.0], [1e-3, 2.0, 4.5], [7.0, 0.0, -0.75], [1.0, 2.0, 3.0]])


def points_in(path, **more):
    return mi.load_dict({"type": "nearfield", "filename": str(path)} | more).views.vectors


@settings(max_examples=150)
@given(
    st.sampled_from(
        [(",", "."), (", ", "."), (";", "."), ("\t", "."), ("   ", "."), (";", ","), ("\t", ","), (" ", ",")]
    ),
    st.sampled_from(["", "Détecteur 2, run 7\n", "# comment\n\n"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_every_form_gives_the_clean_result(tmp_path, dialect, title, header, transposed, encoding, ending):
    delimiter, decimal = dialect
    rows = [[repr(x).replace(".", decimal) for x in row] for row in (POINTS.T if transposed else POINTS).tolist()]
    lines = [delimiter.join(row) for row in ([["x", "y", "z"]] if header and not transposed else []) + rows]
    (tmp_path / "points.csv").write_bytes((title + "\n".join(lines) + "\n").replace("\n", ending).encode(encoding))
    np.testing.assert_array_equal(points_in(tmp_path / "points.csv"), POINTS)


@pytest.mark.parametrize(
    "content",
    [
        "z,x,y\n3,1,2\n6,4,5",
        "vz,vx,vy\n3,1,2\n6,4,5",
        "# z x y\n3 1 2\n6 4 5",
        "# z,x,y\n3 1 2\n6 4 5",
        "Z (mm) X (mm) Y (mm)\n3 1 2\n6 4 5",
        "z,x,y\nmm,mm,mm\n3,1,2\n6,4,5",
        "z x y\n--- --- ---\n3 1 2\n6 4 5",
        "z,3,6\nx,1,4\ny,2,5",
        "x1,x2,x3\n1,2,3\n4,5,6",
        "a,b,c\n1,2,3\n4,5,6",
        "x1,x2\n1,4\n2,5\n3,6",
        "Angle scan 2\n1 2 3\n4 5 6\n------",
        "1 um pitch\n1 2 3\n4 5 6",
        "# Detector x scan\n1 2 3\n4 5 6",
        ",x,y,z\n0,1,2,3\n1,4,5,6",
        ",x,y,z\n7,1,2,3\n2,4,5,6",
        "id,a,b,c\n1,1,2,3\n2,4,5,6",
        '"z" "x" "y"\n"1" 3 1 2\n"2" 6 4 5',
        "name,x,y,z,note\nleft,1,2,3,2 mm off\nright,4,5,6,",
        "1 2 3 # run 7\n4 5 6",
        "2,0.5\nx,y,z\n1,2,3\n4,5,6",
        "1.0D+00 2.0D+00 3.0D+00\n0.4D+01 5 6",
        '"1,0","2,0","3,0"\n"4,0","5,0","6,0"',
        "1;2;3;\n;;;\n4;5;6;",
        'name,x,y,z\n"first\nof two",1,2,3\nsecond,4,5,6',
        '"x\n(mm)","y\n(mm)","z\n(mm)"\n1,2,3\n4,5,6',
        "name\tx\ty\tz\ttemplate_x\ttemplate_y\ttemplate_z\nD1\t1\t2\t3\tn/a\tn/a\tn/a\nD2\t4\t5\t6\tn/a\tn/a\tn/a",
        "x (mm),y (mm),z (um)\n1,2,3000\n4,5,6000",
    ],
)
def test_spreadsheet_habits(content, tmp_path):
    (tmp_path / "p.csv").write_text(content)
    assert points_in(tmp_path / "p.csv").tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,5", "line 2 has 2 numbers"),
        ("1,2,3\n4,,6", "line 2: '' is not a number"),
        ("1,2,3O\n4,5,6", "line 1"),
        ("1,2,3\n4,5,nan", "NaN"),
        ("1.234,5;2;3", "not a number"),
        ("1,2\n3,4", "Give 3 numbers"),
        ("x,y,z\n#DIV/0!,2,3\n4,5,6", "line 2: '#DIV/0!'"),
        ("1,2,3\n#N/A,#N/A,#N/A\n4,5,6", "line 2: '#N/A'"),
        ("", "no line holds"),
        ("x,y,z\n1,two,three\n4,5,6", "line 2: 'two'"),
        ("1,2,3,4\n1,2,3\n4,5,6", "line 1 has 4 numbers"),
        ("x,y,z\n1,2,3\n4,5,6\n7,8,9,10", "line 4 has 4 numbers"),
        ("1,2,3\nx,y,z\n4,5,6", "line 1 looks like an entry"),
        ("x,y,z\n1,2,3 mm\n4,5,6 mm", "line 2: '3 mm'"),
        ("r,theta,phi\n1,2,3\n4,5,6", "not Cartesian"),
        ("azimuth,elevation\n1,2\n4,5\n7,8", "not Cartesian"),
        ("x,y\n1,2\n4,5\n7,8", "Give 3 numbers"),
        ("x,z,weight\n1,2,3\n4,5,6", "titles x, y and z"),
        ("id,y,z\n1,2,3\n4,5,6", "titles x, y and z"),
        ("x (px),y (px),z (px)\n1,2,3\n4,5,6", "unit 'px'"),
        ("x,y,z\nmm,mm,ticks\n1,2,3\n4,5,6", "unit 'ticks' is unknown"),
        ("name x y z\ncm cm cm\na 1 2 3\nb 4 5 6", "3 units for 4 titles"),
        ("name\tx\ty\tz\nD1\tn/a\tn/a\tn/a\nD2\t1\t2\t3\nD3\t4\t5\t6", "line 2: 'x' is missing"),
        ("name,x,y,z\nD1,,0,0\nD2,1,2,3\nD3,4,5,6", "line 2: 'x' is missing"),
        ("name,x,y,z\nD1,,,\nD2,1,2,3\nD3,4,5,6", "line 2"),
        ("name,x,y,z\nD1,?,?,0\nD2,1,2,3\nD3,4,5,6", "line 2"),
        ("name,x,y,z\nD1,#N/A,#N/A,#N/A\nD2,1,2,3\nD3,4,5,6", "line 2"),
        ("name,x,y,z,note\nS1,#DIV/0!,0,0,loose\nS2,1,2,3,\nS3,4,5,6,", "line 2: '#DIV/0!'"),
        ("name,x,y,z\nD1,1,2,3\nD2,4,5,6\nTotal,5,7,9", "line 4 is a 'Total'"),
        ("1 2 3 cm\n4 5 6 cm", "line 1 ends in the unit 'cm'"),
        ("x,y,z,unit\n1,2,3,cm\n4,5,6,mm", "column of units holds 'cm', 'mm'"),
        ("D1,,0,0\nD2,1,2,3\nD3,4,5,6", "line 1"),
        ("D1,n/a,n/a,n/a\nD2,1,2,3\nD3,4,5,6", "line 1"),
        ("name,x,y,z,weight\nD1,1,2,3,1\nD2,5,6,1\nD3,4,5,6,1", "line 3"),
        ("1,2,3+1i\n4,5,6", "complex"),
    ],
)
def test_broken_tables_are_refused(content, message, tmp_path):
    (tmp_path / "p.csv").write_text(content)
    with pytest.raises(RuntimeError, match=message):
        points_in(tmp_path / "p.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("weight,x,y,z\n0.5,1,2,3\n0.5,4,5,6", "'weight' are not used"),
        ("nx,ny,nz,x,y,z\n0,0,1,1,2,3\n0,0,1,4,5,6", "'nx', 'ny', 'nz' are not used"),
        ("x,y,z,gain\n1,2,3,n/a\n4,5,6,2", "'gain' are not used"),
        ("x,y,z,template_x,template_y,template_z\nn/a,n/a,n/a,1,2,3\nn/a,n/a,n/a,4,5,6", "are read as x, y, z, since"),
        ("x,y,z\nfurlongs,furlongs,furlongs\n1,2,3\n4,5,6", "line 2, under the header, is skipped"),
        ("x,y,depth\n1,2,3\n4,5,6", "are read as x, y, z"),
    ],
)
def test_other_columns_are_pointed_out(content, message, tmp_path):
    (tmp_path / "p.csv").write_text(content)
    with pytest.warns(mi_speckle.SpeckleWarning, match=message):
        assert points_in(tmp_path / "p.csv").tolist() == [[1, 2, 3], [4, 5, 6]]


def test_wide_letters_and_a_stray_byte_leave_the_units_legible(tmp_path):
    text = "name,x \uff08mm\uff09,y (mm),z (µm)\nA,\uff11,2,3000\nB".encode()
    (tmp_path / "p.csv").write_bytes(text + b"\xe9,4,5,6000")
    assert points_in(tmp_path / "p.csv").tolist() == [[1, 2, 3], [4, 5, 6]]


def test_names_in_binary_files_set_the_order(tmp_path):
    named = {"z": POINTS[:, 2], "x": POINTS[:, 0], "y": POINTS[:, 1]}
    scipy.io.savemat(tmp_path / "loose.mat", named | {"r": 2.0, "note": "run 7"})
    scipy.io.savemat(tmp_path / "struct.mat", {"detectors": named})
    np.save(tmp_path / "records.npy", np.rec.fromarrays(list(named.values()), names=list(named)))
    for name in ("loose.mat", "struct.mat", "records.npy"):
        np.testing.assert_array_equal(points_in(tmp_path / name), POINTS)


def test_three_by_three_is_pointed_out_until_layout_settles_it(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"points": POINTS[:3]})
    with pytest.warns(mi_speckle.SpeckleWarning, match="set layout"):
        np.testing.assert_array_equal(points_in(tmp_path / "p.mat"), POINTS[:3])
    np.testing.assert_array_equal(points_in(tmp_path / "p.mat", layout="columns"), POINTS[:3].T)


def tips_in(path, kind="fiber", **more):
    plugin = mi.load_dict({"type": kind, "filename": str(path), "radius": 1, "numerical_aperture": 1} | more)
    return (plugin.views if kind == "fiber" else plugin.sources).places.tolist()


def test_fibres_take_their_own_type_of_optode(tmp_path):
    path = tmp_path / "optodes.tsv"
    path.write_text("name\ttype\tx\ty\tz\nS1\tsource\t1\t2\t3\nD1\tdetector\t4\t5\t6\nD2\tDetector\t7\t8\t9")
    assert tips_in(path, "fibersource") == [[1, 2, 3]]
    assert tips_in(path) == [[4, 5, 6], [7, 8, 9]]
    path.write_text(path.read_text() + "\nX\tn/a\t0\t0\t0")
    with pytest.raises(RuntimeError, match="Mark each row"):
        tips_in(path)


def test_three_detectors_with_a_radius_are_not_four_tips(tmp_path):
    (tmp_path / "detpos.txt").write_text("8 0 0 1\n12 0 0 1\n16 0 0 1")
    with pytest.raises(RuntimeError, match="x, y, z and radius"):
        tips_in(tmp_path / "detpos.txt")
    assert len(tips_in(tmp_path / "detpos.txt", layout="columns")) == 4
    (tmp_path / "detpos.txt").write_text("8 0 0 1\n12 0 0 2\n16 0 0 2")
    with pytest.warns(mi_speckle.SpeckleWarning, match="x, y, z and radius"):
        tips_in(tmp_path / "detpos.txt")


def test_directions_need_one_unit(tmp_path):
    (tmp_path / "d.csv").write_text("x (mm),y (mm),z (µm)\n1,2,3\n4,5,6", encoding="utf-8")
    with pytest.raises(RuntimeError, match="differ in their units"):
        mi.load_dict({"type": "farfield", "filename": str(tmp_path / "d.csv")})


def test_a_text_table_that_is_too_large_is_refused_unread(tmp_path):
    with (tmp_path / "p.csv").open("wb") as file:
        file.truncate(30_000_000)
    with pytest.raises(RuntimeError, match="has 30 MB"):
        points_in(tmp_path / "p.csv")


@pytest.mark.parametrize("size", [40, 100, 150])
def test_a_mat_file_that_is_cut_short_is_refused_by_name(tmp_path, size):
    scipy.io.savemat(tmp_path / "p.mat", {"points": POINTS})
    (tmp_path / "p.mat").write_bytes((tmp_path / "p.mat").read_bytes()[:size])
    with pytest.raises(RuntimeError, match=r"Cannot read .*p\.mat"):
        points_in(tmp_path / "p.mat")


def test_nothing_is_unpickled(tmp_path):
    (tmp_path / "p.npy").write_bytes(pickle.dumps(POINTS))
    with pytest.raises(RuntimeError, match="Cannot read"):
        points_in(tmp_path / "p.npy")


def test_paths_are_relative_to_the_scene_and_may_hold_accents(tmp_path):
    folder = tmp_path / "mes scènes"
    folder.mkdir()
    np.save(folder / "é 1.npy", POINTS)
    sensor = '<sensor version="3.0.0" type="nearfield"><string name="filename" value="é 1.npy"/></sensor>'
    (folder / "s.xml").write_text(sensor, encoding="utf-8")
    np.testing.assert_array_equal(mi.load_file(str(folder / "s.xml")).views.vectors, POINTS)
