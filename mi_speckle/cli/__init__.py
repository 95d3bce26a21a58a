"""The ``mi-speckle`` command: its arguments, and how it shows errors and warnings."""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mi_speckle.cli import commands
from mi_speckle.errors import SpeckleError, SpeckleWarning
from mi_speckle.fitting.curves import CURVES
from mi_speckle.inputs import units
from mi_speckle.version import __version__


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", SpeckleWarning)
        warnings.showwarning = _show_warning
        try:
            return arguments.command(arguments) or 0
        except Exception as error:
            if arguments.traceback:
                raise
            expected = isinstance(error, SpeckleError | OSError)
            message = error if expected else f"{type(error).__name__}: {error} (--traceback shows where)"
            print(f"mi-speckle: error: {message}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("mi-speckle: interrupted", file=sys.stderr)
            return 130


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"mi-speckle: warning: {message}", file=sys.stderr)


def parser() -> argparse.ArgumentParser:
    """The parser of the arguments of all subcommands."""
    top = argparse.ArgumentParser(prog="mi-speckle", description="Laser speckle in scattering media.")
    top.add_argument("--version", action="version", version=f"mi-speckle {__version__}")
    subparsers = top.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, command: Callable[[argparse.Namespace], int | None]) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(name, help=command.__doc__, description=command.__doc__)
        subparser.add_argument("--traceback", action="store_true", help="show where an error arose")
        subparser.set_defaults(command=command)
        return subparser

    render, sweep, check = add("render", commands.render), add("sweep", commands.sweep), add("check", commands.check)
    plot, merge, validate = add("plot", commands.plot), add("merge", commands.merge), add("validate", commands.validate)
    fit = add("fit", commands.fit)
    add("scenes", commands.scenes)
    add("info", commands.info)

    for command in (render, sweep, check, fit):
        command.add_argument("scene", metavar="SCENE", help="an XML file, or the name of an installed scene")
        command.add_argument(
            "-D", "--define", type=_definition, action="append", default=[], metavar="NAME=VALUE", help="set $NAME"
        )
    for command in (render, sweep, check):
        command.add_argument("--samples", type=float, metavar="N", help="walks (default: the scene's)")
    for command in (render, sweep, check, fit, validate):
        command.add_argument("-m", "--variant", help="a Mitsuba variant (default: CUDA if it works, else LLVM)")
    for command in (render, check, fit):
        command.add_argument("--sensor", type=int, metavar="I", help="which sensor, from 0")
    for command in (render, sweep, fit):
        command.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    for command in (render, sweep):
        command.add_argument("--scheduler", metavar="ADDRESS", help="run the batches on this Dask cluster")
    for command in (render, merge, fit):
        command.add_argument(
            "-o",
            "--output",
            type=Path,
            action="append",
            metavar="OUT",
            help=".npz, .nc, .mat, .exr or .png; may be repeated (default: an .npz and a .png, here)",
        )
    for command in (plot, validate):
        command.add_argument(
            "-o", "--output", type=Path, metavar="OUT.png", help="the picture (default: a new name, here)"
        )

    render.add_argument("--target-error", type=float, metavar="E", help="stop at this relative error, such as 0.01")
    render.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop after about this long")
    render.add_argument("--checkpoint", type=Path, metavar="PATH", help="save progress here, and resume from it")
    sweep.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT.zarr", help="the store; an existing one resumes"
    )
    sweep.add_argument(
        "-S", "--sweep", type=_definition, action="append", default=[], metavar="NAME=A,B,...", help="values of $NAME"
    )
    sweep.add_argument("--repeats", type=int, default=1, metavar="N", help="independent renders of each combination")
    fit.add_argument(
        "-P",
        "--parameter",
        type=_unknown,
        action="append",
        required=True,
        metavar="NAME[=LOW[:START]:HIGH]",
        help="a parameter to fit, such as brain.diffusion=1e-7:1e-4; may be repeated",
    )
    for kind, curve in CURVES.items():
        fit.add_argument(f"--{kind}", type=Path, metavar="TABLE", help=f"measured {kind} against the {curve.axis}")
    fit.add_argument("--error", type=float, metavar="E", help="of every measured value (default: the tables' own)")
    fit.add_argument("--beta", type=float, metavar="B", help="of g2 and contrast (default: fitted)")
    fit.add_argument(
        "--channels",
        type=_channels,
        metavar="A+B,C",
        help="of g1 or g2, from 0: a channel for each of the scene's curves, or several joined by + to average",
    )
    fit.add_argument(
        "--lags", type=_lags, metavar="LOW:HIGH", help="of g1 or g2: the range to fit, such as 1e-7:1e-3 or 0.1us:1ms"
    )
    fit.add_argument("--target-error", type=float, default=0.02, metavar="E", help="the renders' noise in the values")
    fit.add_argument("--time-limit", type=float, default=600, metavar="SECONDS", help="default: 600")
    plot.add_argument("result", type=Path, metavar="RESULT", help=".npz, .nc or .mat")
    merge.add_argument("results", type=Path, nargs="+", metavar="RESULT", help=".npz, .nc or .mat")
    return top


def _definition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def _channels(text: str) -> list[list[int]]:
    try:
        return [[int(number) for number in group.split("+")] for group in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of channels, such as 0 or 0,1 or 0+1,2+3") from None


def _lags(text: str) -> list[float | None]:
    def seconds(end: str) -> float:
        number, unit = re.split(r"(?<=[\d.])\s*(?=[^\W\deE])|$", end.strip(), maxsplit=1)
        return float(number) * units.factor(unit or "s", "s")

    try:
        low, high = text.split(":")
        return [seconds(end) if end else None for end in (low, high)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH, such as 1e-7:1e-3, 0.1us:1ms or 1us:") from None


def _unknown(text: str) -> tuple[str, list[float] | None]:
    name, equals, numbers = text.partition("=")
    try:
        return name, [float(number) for number in numbers.split(":")] if equals else None
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME, NAME=LOW:HIGH or NAME=LOW:START:HIGH") from None
