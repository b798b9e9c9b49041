"""The extension that links equations, on a site of three small pages."""

import io
import re
from pathlib import Path

import pytest
from sphinx.application import Sphinx

EXTENSIONS = Path(__file__).absolute().parent / "_ext"
PAGES = {
    "index": "# Start\n```{toctree}\nmethod\nagain\n```\n",
    "method": "# Method\n$$\nx \\tag{C2a, C2b}\n$$\n\n$$\ny \\tag{2}\n$$\n"
    "```{eval-rst}\n.. autofunction:: mlanlib.dispersion.channel_phases\n```\n",
    "again": "# Again\n$$\ny \\tag{2}\n$$\n\nEq. C2, eq.\n2, and eqs. C2b and 2."
    " Not `eq. 2`, nor eqs. 28 and 29 of Freire. But eq. 99.\n",
}


def test_mentions_lead_to_the_first_page_that_shows_the_equation(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.syspath_prepend(EXTENSIONS)
    for name, text in PAGES.items():
        (tmp_path / f"{name}.md").write_text(text)
    extensions = "myst_parser sphinx.ext.autodoc mlan_equations"
    settings = {
        "extensions": extensions.split(),
        "myst_enable_extensions": ["dollarmath"],
    }
    site = tmp_path / "site"
    warnings = io.StringIO()
    folders = tmp_path, None, site, tmp_path / "trees"
    Sphinx(*folders, "html", settings, None, warnings).build()

    links = re.findall(
        r'href="method.html#eq-(\w+)">(.*?)<',
        (site / "again.html").read_text(),
        re.S,
    )
    assert links == [
        ("C2a", "Eq. C2"),
        ("2", "eq.\n2"),
        ("C2b", "eqs. C2b"),
        ("2", "2"),
    ]
    lost = re.findall(
        r"again.md.*no equation has the tag (\w+)", warnings.getvalue()
    )
    assert lost == ["99"]
    method = (site / "method.html").read_text()
    assert re.search(
        r'code: <a [^>]*#mlanlib.dispersion.channel_phases"', method
    )
    assert 'href="#eq-2"' in method
