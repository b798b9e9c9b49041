"""Sphinx extension: the theme's buttons, and pages written from the code itself."""

import contextlib
import io
import os
import pkgutil
import re
from itertools import groupby
from typing import Any
from unittest.mock import patch

from docutils import nodes
from docutils.parsers.rst import Directive
from sphinx.util.docutils import SphinxDirective, SphinxRole

from mlanlib import cli, datasets, doubts

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class CommandHelp(Directive):
    """The output of ``mlan COMMAND --help``."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        text = io.StringIO()
        with (
            patch.dict(os.environ, COLUMNS="76", NO_COLOR="1"),
            contextlib.redirect_stdout(text),
            contextlib.suppress(SystemExit),
        ):
            cli.main([self.arguments[0], "--help"])
        return [nodes.literal_block("", text.getvalue(), language="text")]


class DataSets(Directive):
    """Every public file, under its credit and terms."""

    def run(self) -> list[nodes.Node]:
        def heading(name: str) -> str:
            return f"{datasets.SOURCES[name].credit}. Terms: {datasets.SOURCES[name].terms}"

        found: list[nodes.Node] = []
        for credit, names in groupby(
            sorted(datasets.SOURCES, key=heading), heading
        ):
            items = nodes.bullet_list()
            for name in names:
                source = datasets.SOURCES[name]
                link = nodes.reference("", name, refuri=source.url)
                line = nodes.paragraph(
                    "", "", link, nodes.Text(f": {source.description}")
                )
                items += nodes.list_item("", line)
            found += [
                nodes.paragraph("", "", nodes.strong("", credit)),
                items,
            ]
        return found


class Doubts(SphinxDirective):
    """Every kind of warning, with an anchor, for a Markdown page."""

    def run(self) -> list[nodes.Node]:
        def sentence(text: str) -> str:
            coded = re.sub(r"--[\w-]+( robust)?", r"`\g<0>`", text)
            return coded[0].upper() + coded[1:]

        entries = nodes.definition_list()
        for name, kind in doubts.KINDS.items():
            term = nodes.term("", "", nodes.literal("", name), ids=[name])
            text = f"{sentence(kind.meaning)} *{sentence(kind.remedy)}.*"
            meaning = nodes.definition("", *self.parse_text_to_nodes(text))
            entries += nodes.definition_list_item("", term, meaning)
        return [entries]


class Value(SphinxRole):
    """A constant of the library, such as ``{value}`fitting._doubts._NAME` ``.

    End the name with ``%`` to show a fraction as a percentage.
    """

    def run(self) -> tuple[list[nodes.Node], list[nodes.system_message]]:
        name = self.text.removesuffix("%")
        value = pkgutil.resolve_name(f"mlanlib.{name}")
        numbers = value if isinstance(value, tuple | list) else [value]
        if name == self.text:
            words = [_number(number) for number in numbers]
        else:
            words = [f"{_number(100 * number)}%" for number in numbers]
        return [nodes.Text(", ".join(words))], []


def _number(number: float) -> str:
    """As a book would print it: 0.3, or 2×10⁻⁵."""
    digits, _, power = f"{number:.5g}".partition("e")
    digits = digits.replace("-", "−")
    if not power:
        return digits
    raised = str(int(power)).translate(_SUPERSCRIPTS)
    return f"10{raised}" if digits == "1" else f"{digits}×10{raised}"


def _theme(app: Any, config: Any) -> None:
    # Setting these in _config.yml would replace all of Jupyter Book's own theme options.
    options = config.html_theme_options
    options["navbar_persistent"] = []  # or there are two search bars
    known = bool(options.get("repository_url"))
    options["use_repository_button"] = known
    binder = {
        "binderhub_url": "https://mybinder.org",
        "notebook_interface": "jupyterlab",
    }
    options["launch_buttons"] = binder if known else {}


def _untyped(
    app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    # Napoleon takes whatever stands before an attribute's first colon for its type.
    if what in ("attribute", "property", "data") and lines:
        lines[0] = f": {lines[0]}"


def setup(app: Any) -> dict[str, bool]:
    app.add_directive("command-help", CommandHelp)
    app.add_directive("data-sets", DataSets)
    app.add_directive("doubts", Doubts)
    app.add_role("value", Value())
    app.connect("autodoc-process-docstring", _untyped, priority=100)
    app.connect("config-inited", _theme)
    return {"parallel_read_safe": True}
