"""The library keeps the shape that the contributing page describes."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import mlanlib

ROOT = Path(mlanlib.__file__).parent
FILES = sorted(ROOT.rglob("*.py"))
PAGE = (Path(__file__).parents[1] / "book" / "contributing.md").read_text(encoding="utf-8")
ROWS = PAGE.split("| layer | modules |")[1].split("\n\n")[0].splitlines()
LAYER = {name: i for i, row in enumerate(ROWS) for name in re.findall(r"`(\w+)`", row)}


def private(name):
    return name.startswith("_") and not name.endswith("__")


def imports(tree, package):
    """Each module of ours that is imported, as the parts below ``mlanlib``, and the name taken."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found = [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            found = [(module, alias.name) for alias in node.names]
        else:
            continue
        for module, name in found:
            top, *parts = module.split(".")
            if top == "mlanlib":
                path = ROOT.joinpath(*parts, name)
                is_module = name and (path.is_dir() or path.with_suffix(".py").exists())
                yield ([*parts, name], "") if is_module else (parts, name)


def defined(tree):
    """Every name that a module gives to a function, class, variable or attribute of its own."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            if isinstance(node, ast.Name):
                yield node.id
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                yield node.attr


def trespasses(tree, package, ours):
    """Underscored names that a module takes from another. ``ours`` leaves third parties' out."""
    taken = {name for _, name in imports(tree, package) if private(name)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            # A subclass shares its base's hooks through self.
            if ast.unparse(node.value) not in ("self", "cls", "super()"):
                taken |= {node.attr} & ours
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("attr", "attr__")):
            taken |= {word.value for word in node.args if isinstance(word, ast.Constant)} & ours
    return taken - set(defined(tree))


@pytest.fixture(scope="module")
def modules():
    """For each file: its syntax tree and its package."""
    return {
        path.relative_to(ROOT): (
            ast.parse(path.read_text(encoding="utf-8")),
            ".".join(path.parent.relative_to(ROOT.parent).parts),
        )
        for path in FILES
    }


def test_imports_point_only_to_the_same_or_an_earlier_layer(modules):
    def top(parts):
        return parts[0].removesuffix(".py") if parts else "__init__"

    assert {top(path.parts) for path in modules} == set(LAYER), "give each module a layer"
    wrong = [
        f"{path} imports {top(parts)}"
        for path, module in modules.items()
        for parts, _ in imports(*module)
        if LAYER[top(parts)] > LAYER[top(path.parts)]
    ]
    assert wrong == []


def dotted(path):
    return ".".join(path.with_suffix("").parts).removesuffix("__init__").rstrip(".")


def test_no_package_imports_the_private_module_of_another(modules):
    wrong = [
        f"{path} imports {'.'.join(parts)}"
        for path, module in modules.items()
        for parts, _ in imports(*module)
        if any(map(private, parts[1:])) and parts[0] != path.parts[0]
    ]
    assert wrong == []


def test_there_is_no_circle_of_imports(modules):
    graph = {
        dotted(path): {".".join(parts) for parts, _ in imports(*module)}
        for path, module in modules.items()
    }
    TopologicalSorter(graph).prepare()  # its error names the circle


def test_no_two_classes_share_a_public_name(modules):
    nodes = (node for tree, _ in modules.values() for node in tree.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, n in names.items() if n > 1 and not private(name)] == []


def test_only_the_options_of_each_layer_share_a_file_name():
    names = Counter(path.name for path in FILES if private(path.stem))
    assert {name for name, n in names.items() if n > 1} <= {"_options.py"}


def test_no_meaning_rides_on_the_length_of_a_point_or_the_wording_of_a_note():
    rule = re.compile(r"len\(\S*(point|params)\)+ *[<>=\]]|notes?\w*\.(starts|ends)with")
    assert [path.name for path in FILES if rule.search(path.read_text(encoding="utf-8"))] == []


def test_no_module_uses_the_private_names_of_another(modules):
    ours = {name for tree, _ in modules.values() for name in defined(tree) if private(name)}
    found = {str(path): trespasses(*module, ours) for path, module in modules.items()}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "code", ["from .spectra import _hidden", "thing._hidden()", "getattr(thing, '_hidden')"]
)
def test_a_private_name_is_seen(code):
    assert trespasses(ast.parse(code), "mlanlib", {"_hidden"}) == {"_hidden"}
