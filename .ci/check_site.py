"""Check the book: its cells, and the built site's links, text, layout and mathematics.

Usage: check_site.py HTML_FOLDER MATHJAX_FOLDER. The site is changed to use that MathJax.
"""

import json
import re
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import unquote

ROOT = Path(__file__).absolute().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from browser import ask  # noqa: E402

MOST_LINES, MOST_COLUMNS = 20, 76
DESKTOP, PHONE = 1200, 500  # the narrowest with both side bars; the least that Chromium allows

LOOK = """
await window.MathJax?.startup?.promise;
const all = (selector) => [...document.querySelectorAll(selector)];
const others = "details, .tag_hide-input, .tag_hide-cell, .cell_output";
const shown = all("article .highlight pre").filter((n) => !n.closest(others));
return {
  drawn: all("mjx-container").length,
  wrong: all('mjx-merror, [mathcolor="red"]').length,
  scrolls: shown.filter((n) => n.scrollWidth > n.clientWidth + 1).map((n) => n.textContent),
  spills: document.documentElement.scrollWidth > innerWidth,
};
"""


def cell_faults(notebook: Path) -> Iterator[str]:
    for cell in json.loads(notebook.read_bytes())["cells"]:
        lines, tags = "".join(cell["source"]).splitlines(), cell["metadata"].get("tags", [])
        if cell["cell_type"] != "code" or not lines:
            continue
        shown = not {"hide-input", "hide-cell", "remove-input", "remove-cell"} & set(tags)
        if shown and (len(lines) > MOST_LINES or max(map(len, lines)) > MOST_COLUMNS):
            yield f"the cell {lines[0]!r} is over {MOST_LINES} lines or {MOST_COLUMNS} columns"
        drawn = any("image/png" in output.get("data", {}) for output in cell["outputs"])
        if drawn and "caption" not in cell["metadata"].get("mystnb", {}).get("figure", {}):
            yield f"the figure of the cell {lines[0]!r} has no caption"


def page_faults(page: Path, mathjax: Path) -> Iterator[str]:
    html = re.sub(r'https://[^"]*/mathjax@3[^/]*', mathjax.as_uri(), page.read_text())
    page.write_text(html)
    for link in re.findall(r'(?:href|src)="([^"#?:]+)["#?]', html):
        if not (page.parent / unquote(link)).exists():
            yield f"broken link {link}"
    if re.search(r'class="output stderr|site-packages|Traceback', html):
        yield "a stray warning or path"
    seen, expected = ask(page, LOOK, DESKTOP), html.count('class="math notranslate')
    if seen["drawn"] < expected or seen["wrong"]:
        yield f"{seen['drawn']} of {expected} formulas drawn, and {seen['wrong']} wrong"
    for code in seen["scrolls"]:
        yield f"code scrolls sideways: {max(code.splitlines(), key=len)}"
    if seen["spills"] or ask(page, LOOK, PHONE)["spills"]:
        yield "the page is wider than the screen"


if __name__ == "__main__":
    site, mathjax = (Path(word).absolute() for word in sys.argv[1:])
    pages, notebooks = sorted(site.glob("book/**/*.html")), sorted(ROOT.glob("book/*.ipynb"))
    faults = [f"{path.name}: {fault}" for path in notebooks for fault in cell_faults(path)]
    with ThreadPoolExecutor(2) as pool:  # each waits for a browser of its own
        found = pool.map(lambda page: list(page_faults(page, mathjax)), pages)
        for page, own in zip(pages, found, strict=True):
            faults += [f"{page.name}: {fault}" for fault in own]
    print(*faults, f"{len(pages)} pages and {len(notebooks)} notebooks checked", sep="\n")
    sys.exit(bool(faults) or not pages)
