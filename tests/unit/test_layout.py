"""The package's shape, as docs/development.md describes it."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "mi_speckle"
LAYOUT = (ROOT / "docs" / "development.md").read_text().split("## Hooks")[0]
LAYERS = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", LAYOUT, re.MULTILINE)
MODULES = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or not path.stem.startswith("__")]


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports_of(path):
    """Those for the type checker count too."""
    for node in (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)):
        for name in (f"{node.module}.{alias.name}" for alias in node.names if node.module.startswith("mi_speckle")):
            is_module = node.module == "mi_speckle" or (ROOT / f"{name.replace('.', '/')}.py").exists()
            yield name if is_module else node.module


def test_the_manual_lists_every_part():
    assert sorted(LAYERS) == sorted({layer_of(path) for path in MODULES})


def test_each_part_imports_only_from_those_before_it():
    upwards = [
        (str(path.relative_to(PACKAGE)), name)
        for path in MODULES
        for name in imports_of(path)
        if LAYERS.index(name.split(".")[1]) > LAYERS.index(layer_of(path))
    ]
    assert upwards == []


def test_no_module_imports_in_a_circle():
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path for path in MODULES}
    waiting = {name: set(imports_of(path)) - {name} for name, path in names.items()}
    while free := [name for name, needs in waiting.items() if not needs & waiting.keys()]:
        waiting = {name: needs for name, needs in waiting.items() if name not in free}
    assert waiting == {}
