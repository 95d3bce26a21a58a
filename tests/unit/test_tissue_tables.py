"""Which tissue each row of a table is, and what each title means."""

import json
from dataclasses import astuple

import mitsuba as mi
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from mi_speckle import SpeckleError, SpeckleWarning
from mi_speckle.anatomy.tissues import read_tissues, read_title
from mi_speckle.inputs.properties import Reader

SCALP, BRAIN = "0.03,0.7", "0.01,1.2"
MCX = [[0, 0, 1, 1], [0.03, 7, 0.9, 1.37], [0.01, 12, 0.9, 1.37]]


def tissues_in(path, text=None, present=(1, 2)):
    """By label: mu_a, mu_s and g."""
    if text is not None:
        path.write_text(text, encoding="utf-8")
    props = mi.Properties("labelvolume")
    props["tissues"] = str(path)
    return {label: astuple(one)[:3] for label, one in read_tissues(Reader(props), list(present)).items()}


@pytest.mark.parametrize(
    "text",
    [
        f"index,name,mua,musp\n0,Background,0,0\n1,scalp,{SCALP}\n2,brain,{BRAIN}",
        f"index,name,mua,musp\n0,Background,n/a,n/a\n1,scalp,{SCALP}\n2,brain,{BRAIN}",
        "index\tname\tmua\tmusp\n2\t\t0.01\t1.2\n1\t\t0.03\t0.7",
        f"index,mua,musp\n2,{BRAIN}\n1,{SCALP}",
        f",mua,musp\n2,{BRAIN}\n1,{SCALP}",
        f",mua,musp\n0,{SCALP}\n1,{BRAIN}",
        f",index,mua,musp\n0,2,{BRAIN}\n1,1,{SCALP}",
        f"index,label,mua,musp\n1,2,{BRAIN}\n2,1,{SCALP}",
        f"mua,musp,Tissue ID\n{BRAIN},2\n{SCALP},1",
        f"name,mua,musp\nair,0,0\nscalp,{SCALP}\nbrain,{BRAIN}",
        f"tissue,mua,musp\nscalp,{SCALP}\nbrain,{BRAIN}",
    ],
)
def test_each_row_gets_its_label(text, tmp_path):
    assert tissues_in(tmp_path / "t.csv", text) == {1: (0.03, 0.7, 0), 2: (0.01, 1.2, 0)}


@settings(max_examples=25)
@given(st.lists(st.integers(1, 9999), min_size=2, max_size=5, unique=True), st.sampled_from(["label", "index", ""]))
def test_a_column_of_labels_is_obeyed_in_any_order(tmp_path, labels, title):
    text = f"{title},mua,musp\n" + "\n".join(f"{label},{label}e-5,1" for label in labels)
    found = tissues_in(tmp_path / "t.csv", text, labels)
    assert found == {label: (float(f"{label}e-5"), 1, 0) for label in labels}


def test_the_tables_of_mcx_and_mmc(tmp_path):
    expected = {1: (0.03, 7, 0.9), 2: (0.01, 12, 0.9)}
    rows = "0.03 7 0.9 1.37\n0.01 12 0.9 1.37"
    for text in (rows, f"0 0 1 1\n{rows}", f"0 0 0 1.37\n{rows}", "1 2\n1 0.03 7 0.9 1.37\n2 0.01 12 0.9 1.37\n\n"):
        assert tissues_in(tmp_path / "prop.dat", text) == expected
    media = [dict(zip(("mua", "mus", "g", "n"), row, strict=True)) for row in MCX]
    assert tissues_in(tmp_path / "input.json", json.dumps({"Domain": {"Media": media}})) == expected
    scipy.io.savemat(tmp_path / "cfg.mat", {"cfg": {"vol": np.ones((3, 3, 3)), "prop": MCX}})
    assert tissues_in(tmp_path / "cfg.mat") == expected


def test_a_tissue_with_g_of_1_is_clear(tmp_path):
    found = tissues_in(tmp_path / "prop.dat", "0 0 1 1\n0.0001 1 1 1.37\n0 0 1 1")
    assert found == {1: (0.0001, 0, 0), 2: (0, 0, 0)}


def test_a_clear_first_row_is_label_1_if_the_volume_needs_every_row(tmp_path):
    assert tissues_in(tmp_path / "prop.dat", "0 0 0 1.37\n0.01 12 0.9 1.37") == {1: (0, 0, 0), 2: (0.01, 12, 0.9)}


def test_more_rows_than_labels_are_pointed_out(tmp_path):
    with pytest.warns(SpeckleWarning, match="more rows than the volume has labels"):
        tissues_in(tmp_path / "t.csv", f"mua,musp\n{SCALP}\n{BRAIN}\n{BRAIN}")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# n mua mus g d\n1.37 0.03 7 0.9 4\n1.37 0.01 12 0.9 20", "'d' could be a layer's thickness"),
        ("0.1 1 0.9 1.3\n0.03 7 0.9 1.37\n0.01 12 0.9 1.37", "first row could be the outside"),
        (f"index,mua,musp\n0,{SCALP}\n1,{SCALP}\n2,{BRAIN}", "labels or row numbers"),
        ("label\tmua\tmusp\tg\tDb\n1\t0.03\t0.7\t0.9\t1 um2/s\n2\t0.01\t1.2\t0.9\t6 um2/s", "line 2: '1 um2/s'"),
        ("# Rows of mua, musp, g and n\n0.03 0.7 0.9 1.37\n0.01 1.2 0.9 1.37", "no title for each column"),
        (f"mua,mus^2\n{SCALP}\n{BRAIN}", "its columns of numbers are 'mua', 'mus.2'"),
        (f"mua,musp (fitted)\n{SCALP}\n{BRAIN}", "unit 'fitted' is unknown"),
        (f"mua (mm),musp\n{SCALP}\n{BRAIN}", "unit 'mm' cannot be converted"),
        (f"mua,musp,g (%)\n{SCALP},90\n{BRAIN},90", "has no unit"),
        (f"mua,musp,diffusion\n{SCALP},\n{BRAIN},1e-6", "line 2: 'diffusion' is missing"),
        (f"mua,musp,g\n{SCALP},1\n{BRAIN},0", "-1 < g < 1"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name(text, cause, tmp_path):
    with pytest.raises(SpeckleError, match=cause):
        tissues_in(tmp_path / "t.csv", text)


def test_every_spelling_of_the_reduced_coefficient():
    primes = [f"µs{prime}" for prime in "'`*\u00b4\u02b9\u2018\u2019\u2032"]
    words = ["mu_s (reduced)", "mu_s(1-g)", "(1-g)*mus", "mus*(1 - g)", "MUSP", "mu's", r"$\mu_s^\prime$", "musp_785"]
    for title in primes + words:
        assert read_title(title) == ("mu_s_reduced", ""), title
        assert read_title(f"{title} [1/cm]") == ("mu_s_reduced", "1/cm"), title


def test_other_titles():
    expected = {
        "mu_s": ("mu_s", ""),
        "mu_s_per_cm": ("mu_s", "per_cm"),
        "mua (785 nm)": ("mu_a", ""),
        "mua @ 785nm, cm-1": ("mu_a", "cm-1"),
        "Absorption (mu_a) [/mm]": ("mu_a", "/mm"),
        "g (-)": ("g", ""),
        "alpha*Db": ("diffusion", ""),
        "BFi (10^-8 cm2/s)": ("diffusion", "10^-8 cm2/s"),
        "mus^2": (None, ""),
        "sigma_s": ("mu_s", ""),
        "Db (100 um2/s)": ("diffusion", "100 um2/s"),
        "Db (x1000)": ("diffusion", "x1000"),
        "mua*1000": (None, ""),
        "mus/g": (None, ""),
    }
    assert {title: read_title(title) for title in expected} == expected
