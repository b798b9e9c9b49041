"""The pages give the output that they show, and name things that exist."""

import doctest
import re
from pathlib import Path

import pytest

BOOK = Path(__file__).absolute().parent
PAGES = sorted(BOOK.glob("api/*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples(
    page: Path, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text = page.read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```pycon\n(.*?)```", text, re.DOTALL))
    parser = doctest.DocTestParser()
    examples = parser.get_doctest(code, {}, page.name, str(page), 0)
    results = doctest.DocTestRunner(verbose=False).run(examples)
    assert results.attempted and not results.failed


def test_the_tests_that_the_equations_name_exist() -> None:
    text = (BOOK / "equations.md").read_text(encoding="utf-8")
    named = set(re.findall(r"\| `(\w+)` \|$", text, re.MULTILINE))
    files = (BOOK.parent / "tests").rglob("test_*.py")
    code = "".join(path.read_text(encoding="utf-8") for path in files)
    assert named and not {n for n in named if f"def test_{n}" not in code}


def test_the_files_that_the_contributing_page_names_exist() -> None:
    text = (BOOK / "contributing.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", text))
    roots = BOOK.parent, BOOK.parent / "mlanlib"
    lost = {n for n in named if not any((r / n).exists() for r in roots)}
    assert named and not lost
