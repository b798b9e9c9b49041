"""Sphinx extension: link a Python name to the reference, by whichever path it is imported."""

import inspect
import pkgutil
from collections.abc import Iterator
from functools import cache
from typing import Any

from sphinx.util import logging
from sphinx.util.nodes import make_refnode

import mlanlib


@cache
def _home(name: str) -> str:
    """The name under the module that defines it: one for all its import paths."""
    parts = name.split(".")
    for end in range(2, len(parts) + 1):
        try:
            thing = pkgutil.resolve_name(".".join(parts[:end]))
        except (AttributeError, ImportError, ValueError):
            break
        if inspect.isclass(thing) or inspect.isfunction(thing):
            return ".".join(
                [thing.__module__, thing.__name__, *parts[end:]]
            )
    return name


def _link(app: Any, env: Any, node: Any, text: Any) -> Any:
    if node.get("refdomain") != "py":
        return None
    target, objects = node["reftarget"], env.get_domain("py").objects
    found = [name for name in objects if _home(name) == _home(target)]
    # A name in single backticks in a docstring may be short, or no name at all.
    loose = node["reftype"] == "obj"
    if loose and not found:
        ends = [name for name in objects if name.endswith(f".{target}")]
        found = ends if len({_home(name) for name in ends}) == 1 else []
    if not found:
        return text if loose else None
    entry = objects[found[0]]
    return make_refnode(
        app.builder, node["refdoc"], entry.docname, entry.node_id, text
    )


def _public() -> Iterator[str]:
    yield from (f"mlanlib.{name}" for name in mlanlib.__all__)
    for module in pkgutil.walk_packages(mlanlib.__path__, "mlanlib."):
        if "._" not in module.name and ".cli" not in module.name:
            names = getattr(
                pkgutil.resolve_name(module.name), "__all__", ()
            )
            yield from (f"{module.name}.{name}" for name in names)


def _complete(app: Any, env: Any) -> None:
    """Warn of each public function and class that the reference lacks."""
    documented = {_home(name) for name in env.get_domain("py").objects}
    for name in _public():
        thing = pkgutil.resolve_name(name)
        defined = inspect.isclass(thing) or inspect.isfunction(thing)
        if defined and _home(name) not in documented:
            logging.getLogger(__name__).warning(
                f"{name} is not in the reference"
            )


def setup(app: Any) -> dict[str, bool]:
    app.connect("missing-reference", _link, priority=100)
    app.connect("env-check-consistency", _complete)
    return {"parallel_read_safe": True}
