"""No public name, argument or default that a program may rely on changes.

`interface.json` is the record. After adding to the interface, extend it with
`python -m tests.test_interface`, which refuses a change that would break a caller.
"""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_nlfilter as nlf
from pymc_nlfilter.analysis.evidence import MarginalLikelihood
from pymc_nlfilter.analysis.identification import Identification
from pymc_nlfilter.dsge.specification import Skipped
from pymc_nlfilter.inference.checking.verdict import Check
from pymc_nlfilter.inference.display import Report

RECORD = Path(__file__).with_name("interface.json")


# Users receive these, or reach them through PyMC, and never call their constructors.
RECEIVED = (
    nlf.Fit,
    nlf.Correction,
    nlf.Comparison,
    nlf.Backtest,
    nlf.dsge.DSGE,
    nlf.dsge.Solution,
    nlf.SkewT,
)
RETURNED_ONLY = {
    kind.__name__: kind for kind in (Report, Skipped, MarginalLikelihood, Identification, Check)
}
# PyMC calls these through its own functions.
HOOKS = "rv_op", "logp", "logcdf", "logccdf", "support_point"


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("pymc_nlfilter")


def public_objects():
    """The functions, classes, methods and properties, by name."""
    found = dict(RETURNED_ONLY)
    for module in (nlf, nlf.models, nlf.dsge, nlf.plots):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = value
    for prefix, owner in list(found.items()):
        for name, member in inspect.getmembers(owner) if inspect.isclass(owner) else ():
            function = getattr(member, "fget", member)
            is_public = not name.startswith("_") and name not in HOOKS
            if is_public and is_ours(function) and inspect.isroutine(function):
                found[f"{prefix}.{name}"] = member
    return found


def attributes(owner):
    """Those that a class declares by annotation, as every public attribute must be."""
    bases = filter(is_ours, owner.__mro__) if inspect.isclass(owner) else ()
    return [n for base in bases for n in inspect.get_annotations(base) if not n.startswith("_")]


def is_error(value):
    return inspect.isclass(value) and issubclass(value, Exception)


def describe(value):
    """The signature's items, such as `name`, `name=default`, `*`, `**name` and `name/`."""
    if not callable(value) or is_error(value) or value in (*RECEIVED, *RETURNED_ONLY.values()):
        return []
    parameters = inspect.signature(value).parameters.values()
    result = []
    for parameter in parameters:
        if parameter.kind is parameter.KEYWORD_ONLY and not any(p[0] == "*" for p in result):
            result.append("*")
        item = str(parameter.replace(annotation=parameter.empty))
        result.append(f"{item}/" if parameter.kind is parameter.POSITIONAL_ONLY else item)
    return result


def interface():
    result = {}
    for name, value in public_objects().items():
        result[name] = describe(value)
        result |= {f"{name}.{attribute}": [] for attribute in attributes(value)}
        if is_error(value):
            result |= {f"{name} is a {base.__name__}": [] for base in value.__mro__[1:-3]}
    return result


def _positional(arguments):
    return arguments[: next((i for i, a in enumerate(arguments) if a[0] == "*"), len(arguments))]


def breaks(old, new):
    """Whether some call that suited the arguments `old` would fail, or mean something else."""
    names = [[a.partition("=")[0] for a in _positional(side)] for side in (old, new)]
    required = {a for a in new if "=" not in a and a[0] != "*"}
    offered = set(new) | {a.partition("=")[0] for a in new} | {"*"}
    return names[1][: len(names[0])] != names[0] or not required <= set(old) <= offered


def broken():
    present, recorded = interface(), json.loads(RECORD.read_text())
    return [
        name for name, old in recorded.items() if name not in present or breaks(old, present[name])
    ]


def test_no_caller_breaks():
    assert not broken()


def test_the_record_is_complete():
    assert json.loads(RECORD.read_text()) == interface()


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        ("a b=1 * c=2 d=3", False),
        ("a=0 b=1 c=2", False),
        ("a b=1 e=0 * c=2", False),
        ("a e=0 b=1 * c=2", True),
        ("a b=5 * c=2", True),
        ("a b * c=2", True),
        ("a * b=1 c=2", True),
        ("z b=1 * c=2", True),
        ("a b=1", True),
        ("a b=1 * c=2 d", True),
    ],
)
def test_what_counts_as_a_break(new, is_break):
    assert breaks(["a", "b=1", "*", "c=2"], new.split()) == is_break


@pytest.mark.parametrize(
    ("owner", "name", "replacement"),
    [
        (nlf.Fit, "aic", None),
        (nlf.Fit, "aic", nlf.Fit.summary),
        (nlf.Fit, "to_idata", nlf.Fit.summary),
        (nlf.Fit.to_idata, "__kwdefaults__", {"draws": 5, "random_seed": None}),
        (nlf.dsge.Solution, "__annotations__", {}),
        (nlf.plots, "__all__", ["states"]),
    ],
)
def test_a_break_is_noticed(owner, name, replacement, monkeypatch):
    monkeypatch.setattr(owner, name, replacement)
    assert broken()


def test_objects_have_the_declared_attributes_and_no_others():
    dsge = nlf.dsge.parse_mod("var x; varexo e; model; x = 0.5*x(-1) + e; end;")
    models = nlf.models.stochastic_volatility(0, 0.9, 0.2), nlf.models.ucsv(0.2, 0.2)
    error = nlf.dsge.ModFileError("reason", "file", 1, 1)
    for item in dsge, *models, nlf.LinearQuadratic(0.5, 1, 1, 1), error:
        assert {name for name in vars(item) if name[0] != "_"} == set(attributes(type(item)))


def test_docstrings_are_complete():
    """The examples are run by `test_manual.py`."""
    gaps = []
    for name, value in public_objects().items():
        text = inspect.getdoc(value) or ""
        # Reversed, so that an argument's entry wins over that of an attribute of the same name.
        entries = dict(re.findall(r"^    \*{0,2}(\w+): (.*(?:\n {8}.*)*)", text, re.M)[::-1])
        arguments = [
            a.strip("*/").partition("=") for a in describe(value) if a not in ("self", "*")
        ]
        expected = [argument for argument, _, _ in arguments] + attributes(value)
        gaps += [f"{name}: {item}" for item in expected if item not in entries]
        gaps += [
            f"{name}: the default of {argument}"
            for argument, _, default in arguments
            if default and "default" not in entries.get(argument, "").lower()
        ]
        if ">>>" not in text:
            gaps.append(f"{name}: an example")
    assert not gaps, "\n".join(gaps)


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, pymc_nlfilter; print({'numba', 'scipy', 'pymc', 'jax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


if __name__ == "__main__":
    if RECORD.exists() and broken():
        sys.exit(f"These changes would break callers: {broken()}")
    lines = [
        f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(interface().items())
    ]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
