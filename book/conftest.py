"""Validation of the chapters by ``pytest --nbval book``."""

import json
import os
import sys
from pathlib import Path

import pytest

from mlanlib import MlanError, datasets


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Skip chapters on real data if there is none. With MLANLIB_DATA set, they fail instead."""
    os.environ["PATH"] = (
        f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    notebooks = {
        item.path for item in items if item.path.suffix == ".ipynb"
    }
    needy = {
        p
        for p in notebooks
        if json.loads(p.read_bytes())["metadata"].get("needs_data")
    }
    if not needy or os.getenv("MLANLIB_DATA"):
        return
    try:
        datasets.fetch("J1909-3744/J1909-3744.nonesw.par")
    except MlanError:
        reason = "needs a network, or a copy of the data in MLANLIB_DATA"
        for item in items:
            if item.path in needy:
                item.add_marker(pytest.mark.skip(reason))
