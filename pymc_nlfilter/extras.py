"""Packages that may be missing, and what to tell a user who needs one."""

import importlib
from typing import Any

from pymc_nlfilter._compat import arviz_on_demand

# What to install for each `nuts_sampler`. Later BlackJAX rejects an argument that PyMC passes.
_SAMPLERS = {"nutpie": "nutpie", "numpyro": "numpyro", "blackjax": '"blackjax<1.6"'}


def _import(module: str, purpose: str, requirement: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install {requirement}") from error


def pyplot() -> Any:
    return _import("matplotlib.pyplot", "Plotting", '"pymc_nlfilter[plots]"')


def require_sampler(name: str | None) -> None:
    """Refuse a `nuts_sampler` of `pm.sample` that is not installed."""
    if name in _SAMPLERS:
        _import(name, f"nuts_sampler={name!r}", _SAMPLERS[name])


def nutpie_if_installed() -> Any:
    try:
        with arviz_on_demand():
            return importlib.import_module("nutpie")
    except ModuleNotFoundError:
        return None
