"""A Sphinx extension for the reference: the directive ``plugins``, and links from docstrings to the pages they name.

A plugin's class docstring is a summary, a table, and perhaps some remarks, with blank lines between them. A row of the
table is ``name[, name]``, two or more spaces, and the meaning, which may continue in indented lines.
"""

import ast
import re
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

PLUGINS = Path(__file__).resolve().parents[2] / "plugins"
TITLE_OF_BASE_CLASS = {
    "mi.SamplingIntegrator": "Integrators",
    "mi.Emitter": "Sources",
    "mi.Sensor": "Sensors",
    "mi.Film": "Film",
    "mi.Mesh": "Shapes",
    "mi.PhaseFunction": "Phase functions",
}
ROW = re.compile(r"(\w+(?:, \w+)*) {2,}(\S.*)")
PAGE = re.compile(r"docs/([\w/-]+)\.md")


class Plugins(SphinxDirective):
    """A section for each plugin. The files are parsed, because their classes exist only under a Mitsuba variant."""

    def run(self) -> list[nodes.Node]:
        sections = {base: [f"## {title}"] for base, title in TITLE_OF_BASE_CLASS.items()}
        for path in sorted(PLUGINS.glob("*.py")):
            self.env.note_dependency(str(path))
            for node in ast.parse(path.read_text(encoding="utf-8")).body:
                if isinstance(node, ast.ClassDef):
                    sections[self.base_class(node)] += [f"### `{path.stem}`", *self.paragraphs(node)]
        text = "\n\n".join(block for blocks in sections.values() for block in blocks)
        return self.parse_text_to_nodes(text, allow_section_headings=True)

    def base_class(self, plugin: ast.ClassDef) -> str:
        for base in map(ast.unparse, plugin.bases):
            if base in TITLE_OF_BASE_CLASS:
                return base
        raise self.error(f"{plugin.name} has no base class that is listed in TITLE_OF_BASE_CLASS.")

    def paragraphs(self, plugin: ast.ClassDef) -> list[str]:
        paragraphs = (ast.get_docstring(plugin) or "").split("\n\n")
        if len(paragraphs) < 2:
            raise self.error(f"The docstring of {plugin.name} needs a summary and a table of parameters.")
        summary, rows, *remarks = paragraphs
        return [markdown(summary), self.table(rows), *map(markdown, remarks)]

    def table(self, rows: str) -> str:
        lines = ["| Parameter | Meaning |", "|---|---|"]
        for row in re.sub(r"\n +", " ", rows).splitlines():
            if not (match := ROW.fullmatch(row)):
                raise self.error(f"This line of a docstring is not a row of its table: {row!r}")
            names, meaning = re.sub(r"\w+", r"`\g<0>`", match[1]), markdown(match[2]).replace("|", r"\|")
            lines.append(f"| {names} | {meaning} |")
        return "\n".join(lines)


def markdown(text: str) -> str:
    parts = text.split("``")
    parts[::2] = (PAGE.sub(r"[](\1.md)", re.sub(r"[*<]", r"\\\g<0>", part)) for part in parts[::2])
    return "`".join(parts)


def link_pages(app: Sphinx, kind: str, name: str, member: object, options: object, lines: list[str]) -> None:
    """Also escapes the bars of an absolute value, which reStructuredText would take for a substitution."""
    for number, line in enumerate(lines):
        parts = line.split("``")
        parts[::2] = (PAGE.sub(r":doc:`/\1`", part.replace("|", r"\|")) for part in parts[::2])
        lines[number] = "``".join(parts)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("plugins", Plugins)
    app.connect("autodoc-process-docstring", link_pages)
    return {"parallel_read_safe": True}
