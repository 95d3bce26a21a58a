"""The ``mi-speckle`` command."""

from __future__ import annotations

import argparse
import itertools
import re
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import mitsuba as mi

from .backend import select_variant
from .errors import SpeckleError, SpeckleWarning
from .files import check_output, save
from .rendering import prepare, whole_number
from .runner import run
from .scene_files import installed_scenes
from .summary import summarise
from .version import __version__


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", SpeckleWarning)
        warnings.showwarning = _show_warning
        try:
            arguments.command(arguments)
        except (SpeckleError, OSError) as error:
            if arguments.traceback:
                raise
            print(f"mi-speckle: error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("mi-speckle: interrupted", file=sys.stderr)
            return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mi-speckle", description="Laser speckle in scattering media.")
    parser.add_argument("--version", action="version", version=f"mi-speckle {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, command: Any, text: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=text, description=text)
        subparser.add_argument("--traceback", action="store_true", help="show where an error arose")
        subparser.set_defaults(command=command)
        return subparser

    render = add("render", _render, "Render a scene's speckle covariance or fields.")
    render.add_argument("scene", metavar="SCENE", help="an XML file, or the name of an installed scene")
    render.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        metavar="OUT",
        help=".npz, .nc, .mat, .exr or .png; may be repeated (default: SCENE.npz and SCENE.png, here)",
    )
    render.add_argument(
        "-D",
        "--define",
        type=_definition,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set $NAME",
    )
    render.add_argument("--samples", type=float, metavar="N", help="walks (default: the scene's)")
    render.add_argument("--target-error", type=float, metavar="E", help="stop at this relative error, such as 0.01")
    render.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop after about this long")
    render.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    render.add_argument("--sensor", type=int, metavar="I", help="which sensor, from 0")
    render.add_argument("-m", "--variant", help="a Mitsuba variant (default: CUDA if it works, else LLVM)")
    add("scenes", _list_scenes, "List the installed scenes.")
    return parser


def _render(arguments: argparse.Namespace) -> None:
    path = _find_scene(arguments.scene)
    outputs = arguments.output or _fresh_names(path.stem)
    seed = whole_number("--seed", arguments.seed, least=0)
    select_variant(arguments.variant)
    scene = _load_scene(path, dict(arguments.define))
    problem, _ = prepare(scene, arguments.sensor, None, arguments.samples, arguments.target_error, arguments.time_limit)
    for output in outputs:
        check_output(output, problem.largest_variable)
    began = time.perf_counter()
    result = run(problem, seed, progress=None)
    result.attrs["scene"] = path.name
    print(summarise(result, time.perf_counter() - began))
    for output in outputs:
        save(result, output)
        print(f"wrote {output}")


def _list_scenes(arguments: argparse.Namespace) -> None:
    for name, path in installed_scenes().items():
        purpose = re.search(r"<!--\s*(.*?\.)\s", path.read_text(encoding="utf-8"), re.DOTALL)
        print(f"{name:<14}{' '.join(purpose[1].split()) if purpose else ''}\n{'':<14}{path}")


def _find_scene(name: str) -> Path:
    if Path(name).is_file():
        return Path(name)
    scenes = installed_scenes()
    if name.removesuffix(".xml") not in scenes:
        raise SpeckleError(f"There is no file {name}. Give an XML file, or one of: {', '.join(scenes)}.")
    return scenes[name.removesuffix(".xml")]


def _load_scene(path: Path, defines: dict[str, str]) -> mi.Scene:
    try:
        return mi.load_file(str(path), **defines)
    except (RuntimeError, TypeError) as error:
        # Mitsuba wraps a Python plugin's error in its own text and a traceback.
        own = re.search(r"SpeckleError: (.*)", str(error))
        reason = own[1] if own else re.sub(r"\u200b|\[\w+\.(cpp|h):\d+\] ", "", str(error)).strip()
        raise SpeckleError(f"{path}: {reason}") from error


def _fresh_names(stem: str) -> list[Path]:
    """Names in the current folder that overwrite no earlier result."""
    stems = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    candidates = ([Path(f"{name}.npz"), Path(f"{name}.png")] for name in stems)
    return next(paths for paths in candidates if not any(path.exists() for path in paths))


def _definition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"mi-speckle: warning: {message}", file=sys.stderr)
