"""The command, and imports in a fresh process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import mi_speckle
from mi_speckle.cli import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(*arguments, **environment):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=os.environ | environment)


def test_default_output_is_data_and_a_picture_and_overwrites_nothing(capsys):
    for seed in ("1", "2"):
        assert main(["render", "memory", "--samples", "1e3", "--seed", seed, "-D", "tilts=0,0.01"]) == 0
    assert {path.name for path in Path().iterdir()} == {
        "memory.npz",
        "memory.png",
        "memory-2.npz",
        "memory-2.png",
    }
    result = mi_speckle.load("memory.npz")
    assert (result.attrs["samples"], result.attrs["seed"], result.sizes["pair"]) == (1000, 1, 2)
    error = float((result["variance_stderr"] / result["variance"]).max())
    assert f"{error:.2%} at worst" in capsys.readouterr().out


def test_several_outputs_and_a_variant():
    assert main(["render", "memory.xml", "--samples", "100", "-o", "a.nc", "-o", "b.exr", "-m", "llvm_ad_rgb"]) == 0
    assert {path.name for path in Path().iterdir()} == {"a.nc", "b.exr"}
    assert mi_speckle.load("a.nc").attrs["variant"] == "llvm_ad_rgb"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.xml"], "no file absent.xml"),
        (["memory", "-m", "scalar_rgb"], "-m llvm_ad_mono"),
        (["memory", "-m", "llvm"], "Choose one of"),
        (["memory", "-o", "out.txt", "--samples", "1e15"], ".npz"),
        (["memory", "-o", "absent/out.npz", "--samples", "1e15"], "Cannot write"),
        (["memory", "-D", "tilts=0,x"], "could not convert"),
        (["memory", "-D", "unheard=1"], "unheard"),
    ],
)
def test_errors_are_one_message(arguments, message, capsys):
    assert main(["render", *arguments]) == 1
    printed = capsys.readouterr().err
    assert message in printed
    assert "Traceback" not in printed


def test_a_colour_in_a_file_is_refused_in_mono(capsys):
    scene = Path(mi_speckle.scene_path("memory")).read_text()
    Path("red.xml").write_text(scene.replace('<float name="albedo" value="1"/>', '<rgb name="albedo" value="1,0,0"/>'))
    assert main(["render", "red.xml"]) == 1
    assert "albedo is coloured" in capsys.readouterr().err


def test_usage_errors_exit_with_2():
    with pytest.raises(SystemExit) as stop:
        main(["render", "memory", "-D", "g"])
    assert stop.value.code == 2


def test_missing_llvm_says_what_to_install():
    run = python("-m", "mi_speckle", "render", "memory", "-m", "llvm_ad_mono", DRJIT_LIBLLVM_PATH="absent.so")
    assert run.returncode == 1
    assert "apt install" in run.stderr
    assert "Traceback" not in run.stderr


def test_the_variant_may_be_set_before_the_import_and_the_checkout_may_shadow_the_package():
    script = (
        "import mitsuba as mi; mi.set_variant('llvm_ad_mono'); import mi_speckle;"
        "print(mi_speckle.__file__, mi.render(mi.load_file(mi_speckle.scene_path('memory')), spp=50).shape)"
    )
    checkout = Path(__file__).parents[2]
    run = python("-c", script, PYTHONPATH=str(checkout))
    assert run.stdout.strip() == f"{checkout / 'mi_speckle' / '__init__.py'} (8, 8, 2)", run.stderr


def test_check_describes_the_scene(capsys):
    assert main(["check", "slab"]) == 0
    printed = capsys.readouterr().out
    for part in ("optical depth 18.2", "mean free path 200 wavelengths", "speckle grain: 11.", "fourier sum", "GiB"):
        assert part in printed
    assert not list(Path().iterdir())


def test_info_lists_usable_variants(capsys):
    assert main(["info"]) == 0
    assert "usable: llvm_ad_rgb" in capsys.readouterr().out


def test_plot_draws_a_saved_result():
    assert main(["render", "cone", "--samples", "100", "-o", "cone.nc"]) == 0
    assert main(["plot", "cone.nc"]) == 0
    assert Path("cone.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
@pytest.mark.parametrize("arguments", [["square2d", "-D", "views=4000"], ["slab", "-D", "pixels=100000"]])
def test_a_job_too_large_for_a_memory_cap_is_refused(arguments):
    capped = "import resource as r, sys; r.setrlimit(r.RLIMIT_AS, (2**33,) * 2)\n"
    capped += "from mi_speckle.cli import main; sys.exit(main())"
    run = python("-c", capped, "render", *arguments, "-m", "llvm_ad_mono")
    assert run.returncode == 1
    assert "GiB are at hand" in run.stderr
