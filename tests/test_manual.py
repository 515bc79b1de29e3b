"""The code in the manual, the docstrings and the examples runs."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_nlfilter as nlf
from tests.test_interface import public_objects

pytestmark = pytest.mark.manual
ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").rglob("*.md"))
SCRIPTS = [p for p in sorted((ROOT / "examples").rglob("*.py")) if "__main__" in p.read_text()]
DOCUMENTED = public_objects()


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """A folder for pictures, in which the examples can still be found."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    # The graphs around the filters are tiny, and compiling each would take seconds.
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_page(page):
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_example(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("name", {value: name for name, value in DOCUMENTED.items()}.values())
def test_docstring(name):
    names = {"nlf": nlf, "pm": pm, "pt": pt, "np": np, "pd": pd}
    text = inspect.getdoc(DOCUMENTED[name])
    test = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert not doctest.DocTestRunner(optionflags=flags).run(test).failed
