"""Writes reference.md from the docstrings of the plugins and of the public functions.

A plugin's class docstring is a summary, a table, and perhaps some remarks, with blank lines between them. A row of the
table is ``name[, name]``, two or more spaces, and the meaning, which may go on in indented lines.
"""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import mi_speckle
import mi_speckle.plots

DOCS = Path(__file__).resolve().parent
TARGET = DOCS / "reference.md"

MODULES = (mi_speckle, mi_speckle.analysis, mi_speckle.plots, mi_speckle.reference)
# By the base class of the plugin.
KINDS = {
    "SamplingIntegrator": "Integrators",
    "Emitter": "Sources",
    "Sensor": "Sensors",
    "Film": "Film",
    "Mesh": "Shapes",
    "PhaseFunction": "Phase functions",
}
PREFACE = """\
# Reference

<!-- Do not edit. Change the docstring, and run `python docs/make_reference.py`. -->

Every parameter of the plugins, and every public function. The [glossary](glossary.md) defines the terms, and
[Scenes](plugins.md#lists-and-tables) says how to write a list or a table."""

PLUGIN_ROW = re.compile(r"(\w+(?:, \w+)*) {2,}(\S.*)")
ARGUMENT_ROW = re.compile(r"(\w+): (\S.*)")
TABLE_HEADINGS = {"Args:": "Argument", "Attributes:": "Attribute", "Raises:": "Raises"}


def reference() -> str:
    sections = {title: {} for title in KINDS.values()}
    for path in sorted((DOCS.parent / "plugins").glob("*.py")):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef):
                sections[kind_of(node)][path.stem] = plugin_entry(path.stem, ast.get_docstring(node))
    sections |= {f"`{module.__name__}`": dict(function_entries(module)) for module in MODULES}

    blocks = [PREFACE, "\n".join(contents(title, entries) for title, entries in sections.items())]
    for title, entries in sections.items():
        blocks.append(f"## {title}")
        for name, entry in entries.items():
            blocks += [f"### `{name}`", *entry]
    return "\n\n".join(blocks) + "\n"


def contents(title: str, entries: dict[str, list[str]]) -> str:
    return f"- {title}: " + ", ".join(f"[`{name}`](#{name.lower()})" for name in entries)


def kind_of(plugin: ast.ClassDef) -> str:
    for base in plugin.bases:
        if title := KINDS.get(ast.unparse(base).removeprefix("mi.")):
            return title
    raise ValueError(f"{plugin.name} has no base class that is listed in KINDS.")


def plugin_entry(name: str, docstring: str | None) -> list[str]:
    paragraphs = (docstring or "").split("\n\n")
    if len(paragraphs) < 2:
        raise ValueError(f"The docstring of the plugin {name} needs a summary and a table of parameters.")
    summary, rows, *remarks = paragraphs
    return [markdown(summary), table("Parameter", rows, PLUGIN_ROW), *map(markdown, remarks)]


def function_entries(module: ModuleType) -> Iterator[tuple[str, list[str]]]:
    for name in sorted(module.__all__, key=str.lower):
        member = getattr(module, name)
        if not callable(member):
            continue
        if not member.__doc__:
            raise ValueError(f"{module.__name__}.{name} has no docstring.")
        paragraphs = inspect.cleandoc(member.__doc__).split("\n\n")
        yield name, [f"```text\n{signature(name, member)}\n```", *map(function_paragraph, paragraphs)]


def signature(name: str, member: object) -> str:
    """Without annotations, whose text depends on the versions of Python and NumPy."""
    if isinstance(member, type) and issubclass(member, BaseException):
        return f"class {name}({', '.join(base.__name__ for base in member.__bases__)})"
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in inspect.signature(member).parameters.values()])
    return textwrap.fill(f"{name}{bare}", 100, subsequent_indent=" " * (len(name) + 1))


def function_paragraph(text: str) -> str:
    heading, _, rest = text.partition("\n")
    if heading in TABLE_HEADINGS:
        return table(TABLE_HEADINGS[heading], textwrap.dedent(rest), ARGUMENT_ROW)
    if heading == "Returns:":
        return f"**Returns:** {markdown(textwrap.dedent(rest))}"
    return markdown(text)


def table(heading: str, rows: str, pattern: re.Pattern[str]) -> str:
    lines = [f"| {heading} | Meaning |", "|---|---|"]
    for row in re.sub(r"\n +", " ", rows).splitlines():
        if not (match := pattern.fullmatch(row)):
            raise ValueError(f"This line of a docstring is no row of its table: {row!r}")
        names, meaning = re.sub(r"\w+", r"`\g<0>`", match[1]), markdown(match[2]).replace("|", r"\|")
        lines.append(f"| {names} | {meaning} |")
    return "\n".join(lines)


def markdown(text: str) -> str:
    """Code gets single backticks, and the names of pages become links."""
    parts = text.split("``")
    parts[::2] = (re.sub(r"docs/(\w+\.md)", r"[\1](\1)", re.sub(r"[*<]", r"\\\g<0>", part)) for part in parts[::2])
    return "`".join(parts)


if __name__ == "__main__":
    TARGET.write_text(reference(), encoding="utf-8")
