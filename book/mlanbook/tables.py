"""Tables for the chapters: HTML for the reader, and plain text for a terminal."""

import re
from collections.abc import Iterable, Sequence
from html import escape

from IPython.display import display

# Text that starts with a number is set to the right, and never broken over lines.
NUMBER = re.compile(r"[<>~±+−-]?\s*\.?\d|[–-]?$")


def table(rows: Iterable[Sequence[object]], header: Sequence[str]) -> None:
    """Show ``rows`` under ``header``. Give each cell as text, already rounded.

    It may be called anywhere in a cell, and more than once. nbval compares both forms.
    """
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    if any(len(line) != len(header) for line in lines):
        raise ValueError(
            f"each row needs {len(header)} cells, as the header has"
        )
    columns = list(zip(*lines, strict=True))
    numeric = [all(map(NUMBER.match, column[1:])) for column in columns]
    widths = [max(map(len, column)) for column in columns]

    def text(line: list[str]) -> str:
        cells = zip(line, widths, numeric, strict=True)
        return "  ".join(
            c.rjust(w) if n else c.ljust(w) for c, w, n in cells
        )

    def html(line: list[str], tag: str) -> str:
        kinds = (' class="number"' if n else "" for n in numeric)
        cells = zip(line, kinds, strict=True)
        inner = "".join(f"<{tag}{k}>{escape(c)}</{tag}>" for c, k in cells)
        return f"<tr>{inner}</tr>\n"

    head = html(lines[0], "th")
    body = "".join(html(line, "td") for line in lines[1:])
    forms = {
        "text/plain": "\n".join(text(line).rstrip() for line in lines),
        "text/html": '<div class="results"><table>\n'
        f"<thead>{head}</thead><tbody>\n{body}</tbody></table></div>",
    }
    display(forms, raw=True)
