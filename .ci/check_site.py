"""Check the book: its cells, and the built site's links, text, layout and mathematics.

Usage: check_site.py HTML_FOLDER MATHJAX_FOLDER. The site is changed to use that MathJax.
"""

import json
import re
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

ROOT = Path(__file__).absolute().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from browser import ask, ask_all  # noqa: E402

MOST_LINES = 20
MOST_COLUMNS = 76
DESKTOP = 1200  # the narrowest with both side bars
PHONE = 390

LOOK = """
await window.MathJax?.startup?.promise;
const all = (selector) => [...document.querySelectorAll(selector)];
const others = "details, .tag_hide-input, .tag_hide-cell, .cell_output";
const shown = all("article .highlight pre").filter((n) => !n.closest(others));
const scrolls = shown.filter((n) => n.scrollWidth > n.clientWidth + 1).map((n) => n.textContent);
all("article details").forEach((n) => (n.open = true));

// Whatever is too wide for its box must scroll, and a table must show that it does.
const boxes = all("article *:not(mjx-container *)");
const wide = boxes.filter((n) => n.scrollWidth > n.clientWidth + 3);
const style = getComputedStyle;
const cut = wide.filter((n) => ["hidden", "clip"].includes(style(n).overflowX));
const uncued = wide.filter(
  (n) => style(n).overflowX === "auto" && n.querySelector("table")
    && !style(n).backgroundAttachment.includes("local")
);
const stretch = (n) => (n.width * n.naturalHeight) / (n.height * n.naturalWidth);
const images = all("article img").filter((n) => n.width);
return {
  width: innerWidth,
  drawn: all("mjx-container").length,
  wrong: all('mjx-merror, [mathcolor="red"]').length,
  scrolls,
  cut: cut.map((n) => n.textContent),
  uncued: uncued.map((n) => n.textContent),
  distorted: images.filter((n) => Math.abs(stretch(n) - 1) > 0.02).map((n) => n.src),
  spills: document.documentElement.scrollWidth > innerWidth,
};
"""

FIRST_RESULT = """
Search.performSearch("doubts");
const first = () => document.querySelector("ul.search a");
while (!first()) await new Promise((done) => setTimeout(done, 100));
return first().getAttribute("href");
"""


def cell_faults(notebook: Path) -> Iterator[str]:
    for cell in json.loads(notebook.read_bytes())["cells"]:
        lines = "".join(cell["source"]).splitlines()
        tags = cell["metadata"].get("tags", [])
        if cell["cell_type"] != "code" or not lines:
            continue
        shown = not {"hide-input", "hide-cell", "remove-input", "remove-cell"} & set(tags)
        if shown and (len(lines) > MOST_LINES or max(map(len, lines)) > MOST_COLUMNS):
            yield f"the cell {lines[0]!r} is over {MOST_LINES} lines or {MOST_COLUMNS} columns"
        drawn = [output for output in cell["outputs"] if "image/png" in output.get("data", {})]
        if any("width" not in output["metadata"].get("image/png", {}) for output in drawn):
            yield f"the figure of the cell {lines[0]!r} is blurred: run it after plot.use_style()"
        if drawn and "caption" not in cell["metadata"].get("mystnb", {}).get("figure", {}):
            yield f"the figure of the cell {lines[0]!r} has no caption"


@cache
def anchors(page: Path) -> set[str]:
    return set(re.findall(r' id="([^"]+)"', page.read_text()))


def text_faults(page: Path) -> Iterator[str]:
    html = page.read_text()
    for link in set(re.findall(r'(?:href|src)="([^":]+)"', html)):
        parts = urlsplit(link)
        target = (page.parent / unquote(parts.path)).resolve() if parts.path else page
        if not target.exists():
            yield f"broken link {link}"
        elif parts.fragment and unquote(parts.fragment) not in anchors(target):
            yield f"no such anchor: {link}"
    if re.search(r'class="output stderr|site-packages|Traceback', html):
        yield "a stray warning or path"


def layout_faults(page: Path, seen: dict[str, Any]) -> Iterator[str]:
    expected = page.read_text().count('class="math notranslate')
    if seen["drawn"] < expected or seen["wrong"]:
        yield f"{seen['drawn']} of {expected} formulas drawn, and {seen['wrong']} wrong"
    for code in seen["scrolls"] if seen["width"] == DESKTOP else ():
        yield f"code scrolls sideways: {max(code.splitlines(), key=len)}"
    for text in seen["cut"]:
        yield f"cut off, and cannot scroll: {text.strip()[:60]!r}"
    for text in seen["uncued"]:
        yield f"a table scrolls with no cue: {text.strip()[:60]!r}"
    for image in seen["distorted"]:
        yield f"a distorted image: {image}"
    if seen["spills"]:
        yield "the page is wider than the screen"


def browser_faults(pages: list[Path]) -> list[str]:
    return [
        f"{page.name} at {seen['width']} px: {fault}"
        for (page, _), seen in ask_all(pages, LOOK, [DESKTOP, PHONE]).items()
        for fault in layout_faults(page, seen)
    ]


def main(site: Path, mathjax: Path) -> bool:
    """Print the faults, and say whether all is well."""
    pages = sorted(site.glob("book/**/*.html"))
    notebooks = sorted(ROOT.glob("book/*.ipynb"))
    for page in pages:
        html = re.sub(r'https://[^"]*/mathjax@3[^/]*', mathjax.as_uri(), page.read_text())
        page.write_text(html)
    faults = [f"{path.name}: {fault}" for path in notebooks for fault in cell_faults(path)]
    faults += [f"{page.name}: {fault}" for page in pages for fault in text_faults(page)]
    with ThreadPoolExecutor(2) as pool:  # each waits for a browser of its own
        for found in pool.map(browser_faults, [pages[::2], pages[1::2]]):
            faults += found
    first = ask(site / "search.html", FIRST_RESULT)
    if not first.startswith("book/doubts.html"):
        faults.append(f"a search for doubts gives {first} first")
    print(*faults, f"{len(pages)} pages and {len(notebooks)} notebooks checked", sep="\n")
    return bool(pages) and not faults


if __name__ == "__main__":
    sys.exit(not main(*(Path(word).absolute() for word in sys.argv[1:])))
