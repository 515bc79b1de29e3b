"""Functions that are interpreted, against PyTensor and finite differences."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_nlfilter as nlf
from pymc_nlfilter.compiler import program
from pymc_nlfilter.tracing.expression import symbols
from pymc_nlfilter.tracing.scalarize import Scalarizer
from tests.support import PLAIN, check_gradient, terms
from tests.tracing.test_operations import GRAPHS, POINT

Y = np.array([0.3, -0.1, np.nan, 1.5, -0.7, 0.2])
U = np.array([0.0, 1, 0, 1, 1, 0])


@pytest.fixture(autouse=True)
def all_is_interpreted(monkeypatch):
    monkeypatch.setattr(program, "_LONGEST_RUN_ONCE", -1)
    monkeypatch.setattr(program, "_LONGEST_COMPILED", -1)


def everything(x):
    return pt.concatenate([graph(x).ravel() for graph in GRAPHS.values()])


@pytest.mark.filterwarnings("ignore:invalid value")
def test_every_operation_at_several_points():
    x, elements = pt.tensor(shape=(3,)), symbols("x", 3)
    output, points = everything(x), POINT + np.linspace(0, 0.04, 6)[:, None]
    got = program.ArrayFunction(elements, Scalarizer({x: elements})(output))(points.T)
    reference = pytensor.function([x], output, mode=PLAIN)
    np.testing.assert_allclose(got.T, [reference(point) for point in points], rtol=1e-12)


def test_every_operation_s_adjoint_in_a_prologue():
    def build(p):
        return nlf.LinearQuadratic(0.5, 0.7, 1.0, 0.2, obs_intercept=everything(p).mean())

    check_gradient(nlf.Kalman(), build, POINT, Y)


@pytest.mark.parametrize("filter", [nlf.EKF(), nlf.CDKF(), nlf.Quadrature()], ids=str)
@pytest.mark.filterwarnings("ignore::pymc_nlfilter.ApproximationWarning")
def test_a_filter_s_functions(filter, monkeypatch):
    def build(p, extra=0.0):
        return nlf.StateSpace(
            lambda x, w: p[0] * pt.sin(x) + 0.4 * w,
            lambda x, u: pm.Normal.dist(x[0] + pt.sqrt(p[1] * u[0] * pt.exp(x[0])) + extra, p[2]),
            pm.Normal.dist(0, 0.6),
        )

    check_gradient(filter, build, POINT, Y, inputs=U)
    interpreted = terms(filter, build(POINT), Y, inputs=U)
    monkeypatch.undo()
    # Another number makes it another model, whose functions are compiled.
    np.testing.assert_allclose(interpreted, terms(filter, build(POINT, 1e-300), Y, inputs=U))
