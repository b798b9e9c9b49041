"""Sphinx extension: link the paper's equations, their mentions, and their code.

An equation is a display with a ``\\tag``. Its home is the first page of the book that shows it.
The table in equations.md says which function holds it.
"""

import pkgutil
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util import logging

_TABLE = Path(__file__).parents[1] / "equations.md"
_NAME = r"[A-C]?\d+[a-c]?\b"
# "eq. 6", or "eqs. 7a, 7b and 7c"; but "eq. 28 of Freire" is from another paper.
_MENTION = re.compile(
    rf"\b[Ee]q(?:\.\s{_NAME}|s\.\s{_NAME}(?:(?:,|,?\s(?:and|or|to))\s{_NAME})*+)"
    r"(?!\sof\s(?!Appendix|MLAN)[A-Z])"
)
_NOT_PROSE = (
    nodes.FixedTextElement,
    nodes.literal,
    nodes.math,
    nodes.reference,
    nodes.title,
    addnodes.pending_xref,
)


def _names(equation: nodes.math_block) -> list[str]:
    tags = re.findall(r"\\tag\{(.*?)\}", equation.astext())
    return re.findall(_NAME, " ".join(tags))


@cache
def _code() -> dict[str, str]:
    """For each equation, the full name of the function or class that holds it."""
    row = r"^\| (eqs?\. .*?) \|.*\{py:\w+\}`~(.*?)`"
    rows = re.findall(row, _TABLE.read_text("utf-8"), re.MULTILINE)
    return {
        name: code
        for mention, code in rows
        for name in re.findall(_NAME, mention)
    }


def _anchor_equations(app: Any, doctree: nodes.document) -> None:
    shown = []
    for equation in doctree.findall(nodes.math_block):
        new = [name for name in _names(equation) if name not in shown]
        equation["ids"] += [f"eq-{name}" for name in new]
        shown += new
    app.env.metadata[app.env.docname]["equations"] = shown


def _in_order(env: Any, page: str) -> Iterator[str]:
    yield page
    for child in env.toctree_includes.get(page, []):
        yield from _in_order(env, child)


def _homes(env: Any) -> dict[str, tuple[str, str]]:
    """The page and anchor of each equation. Eq. C3 stands for its first part, C3a."""
    homes: dict[str, tuple[str, str]] = {}
    for page in _in_order(env, env.config.root_doc):
        for name in env.metadata[page].get("equations", []):
            homes.setdefault(name, (page, f"eq-{name}"))
            homes.setdefault(name.rstrip("abc"), homes[name])
    return homes


def _join_text(element: nodes.Element) -> None:
    """Merge neighbouring pieces of text, since a mention may run over a line's end."""
    for i in reversed(range(1, len(element))):
        pair = element[i - 1], element[i]
        if all(isinstance(piece, nodes.Text) for piece in pair):
            element[i - 1 : i + 1] = [nodes.Text("".join(pair))]


def _is_prose(node: nodes.Node) -> bool:
    while node is not None and not isinstance(node, _NOT_PROSE):
        node = node.parent
    return node is None


class LinkEquations(SphinxPostTransform):
    default_priority = (
        5  # before Sphinx resolves the links that we add to the code
    )

    def run(self, **options: Any) -> None:
        self.homes = _homes(self.env)
        for element in list(self.document.findall(nodes.TextElement)):
            if _is_prose(element):
                _join_text(element)
                self._link_text(element)
        for raw in list(self.document.findall(nodes.raw)):
            if 'class="results"' in raw.astext():
                self._link_table(raw)
        for equation in list(self.document.findall(nodes.math_block)):
            if self._is_home(equation):
                self._name_code(equation)

    def _pieces(self, text: str, where: Any) -> Iterator[tuple[str, str]]:
        """The text in pieces, each with the address that it links to, or none."""
        end = 0
        for mention in _MENTION.finditer(text):
            numbers = re.compile(_NAME).finditer(text, *mention.span())
            for i, number in enumerate(numbers):
                start = number.start() if i else mention.start()
                yield text[end:start], ""
                end = number.end()
                yield text[start:end], self._address(number[0], where)
        yield text[end:], ""

    def _address(self, name: str, where: Any) -> str:
        if name not in self.homes:
            logging.getLogger(__name__).warning(
                f"no equation has the tag {name}", location=where
            )
            return ""
        page, anchor = self.homes[name]
        path = self.app.builder.get_relative_uri(self.env.docname, page)
        return f"{path}#{anchor}"

    def _link_text(self, element: nodes.TextElement) -> None:
        for child in list(element.children):
            if isinstance(child, nodes.Text) and _MENTION.search(child):
                linked = [
                    nodes.reference("", text, refuri=uri, internal=True)
                    if uri
                    else nodes.Text(text)
                    for text, uri in self._pieces(str(child), element)
                ]
                # Text nodes compare equal by their words, so find this one by identity.
                i = [node is child for node in element].index(True)
                element[i : i + 1] = linked

    def _link_table(self, raw: nodes.raw) -> None:
        """A table of results, which a cell has written as HTML."""
        html = "".join(
            f'<a href="{uri}">{text}</a>' if uri else text
            for text, uri in self._pieces(raw.astext(), raw)
        )
        raw[:] = [nodes.Text(html)]

    def _is_home(self, equation: nodes.math_block) -> bool:
        homes = self.homes.values()
        return any((self.env.docname, i) in homes for i in equation["ids"])

    def _name_code(self, equation: nodes.math_block) -> None:
        """Put a link to its function under the equation."""
        known = [name for name in _names(equation) if name in _code()]
        if not known:
            return
        target = _code()[known[0]]
        link = addnodes.pending_xref(
            "",
            nodes.literal("", target.rpartition(".")[2]),
            refdomain="py",
            reftype="class",  # Sphinx finds a function by this too, and warns if it fails
            reftarget=target,
            refdoc=self.env.docname,
        )
        line = nodes.paragraph(
            "", "code: ", link, classes=["equation-code"]
        )
        equation.parent.insert(equation.parent.index(equation) + 1, line)


def _name_equations(
    app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Mention in a function's entry each of its equations that its docstring does not."""
    mentions = _MENTION.findall("\n".join(lines))
    named = re.findall(_NAME, " ".join(mentions))
    missing = [
        equation
        for equation, code in _code().items()
        if pkgutil.resolve_name(code) is obj and equation not in named
    ]
    if missing:
        word = "eqs." if len(missing) > 1 else "eq."
        lines += ["", f"See {word} {', '.join(missing)}.", ""]


def setup(app: Any) -> dict[str, bool]:
    app.connect("doctree-read", _anchor_equations)
    app.connect("autodoc-process-docstring", _name_equations, priority=900)
    app.add_post_transform(LinkEquations)
    return {"parallel_read_safe": True}
