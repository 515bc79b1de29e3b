"""Jumps, kinks, narrow peaks and oscillations: the filter is exact, or says that it is not."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_nlfilter as nlf
from tests.filters.quadrature.test_quadrature import EXACT, normal
from tests.support import PLAIN, check_gradient, check_hostile, terms

pytestmark = pytest.mark.filterwarnings("error::pymc_nlfilter.ApproximationWarning")
Y = np.sin(np.arange(8.0) ** 2)
Y[4] = np.nan


class Case(NamedTuple):
    """Functions of a module (`pt` or `np`), the state, and a parameter `a`. A reference grid is cut
    at `cuts(y, a)`."""

    a: float
    cuts: Callable = lambda y, a: []
    mean: Callable = lambda m, x, a: 0.8 * x
    sd: Callable = lambda m, x, a: 0.4
    observation: Callable = lambda x, a: pm.Normal.dist(x, 0.5)
    density: Callable = lambda y, x, a: normal(y, x, 0.5)

    def build(self, p):
        return nlf.StateSpace(
            lambda x, w: self.mean(pt, x, p[0]) + p[1] * self.sd(pt, x, p[0]) * w,
            lambda x: self.observation(x[0], p[0]),
            pm.Normal.dist(p[2], 0.6),
        )


def engine_at(filter, build, point, y):
    """An engine, and the parameters and rows that its methods take."""
    p = pt.tensor("p", shape=(len(point),))
    node = filter.loglik(build(p), y).owner
    given = pytensor.function([p], node.inputs, mode=PLAIN)(np.array(point, dtype=float))
    return filter._engine(node.op.model), *given


def around(y, a):
    return y + np.outer([-1, 1], a * 2.0 ** np.arange(12)).ravel()


def threshold(m, x, a):
    return m.where(x > a, 0.8 * x - 0.3, 0.5 * x + 0.3)


CASES = {
    "threshold autoregression": Case(0.0, lambda y, a: [a], mean=threshold),
    "regimes of variance": Case(
        0.7, lambda y, a: [-a, a], sd=lambda m, x, a: m.where(abs(x) > a, 0.6, 0.2)
    ),
    "oscillating transition": Case(6.0, mean=lambda m, x, a: 0.5 * x + m.sin(a * x)),
    "steep transition": Case(
        300.0, lambda y, a: around(0.1, 0.3 / a), mean=lambda m, x, a: m.tanh(a * (x - 0.1))
    ),
    "uniform noise": Case(
        0.3,
        lambda y, a: [y - a, y + a],
        observation=lambda x, a: pm.Uniform.dist(x - a, x + a),
        density=lambda y, x, a: (abs(y - x) < a) / (2 * a),
    ),
    "Laplace noise": Case(
        0.2, lambda y, a: [y], observation=pm.Laplace.dist, density=stats.laplace.pdf
    ),
    "narrow peak on a wide base": Case(
        0.002,
        around,
        observation=lambda x, a: pm.NormalMixture.dist(w=[0.9, 0.1], mu=x, sigma=[a, 2]),
        density=lambda y, x, a: 0.9 * normal(y, x, a) + 0.1 * normal(y, x, 2),
    ),
    "precise Cauchy noise": Case(
        1e-4, around, observation=pm.Cauchy.dist, density=stats.cauchy.pdf
    ),
    "smooth mixture": Case(
        0.5,
        observation=lambda x, a: pm.NormalMixture.dist(w=[0.7, 0.3], mu=[x, x + 1], sigma=a),
        density=lambda y, x, a: 0.7 * normal(y, x, a) + 0.3 * normal(y, x + 1, a),
    ),
}


def by_legendre_rules(case, y):
    """The terms and the filtered means, from short Gauss-Legendre rules between the cuts."""
    z, w = np.polynomial.legendre.leggauss(10)
    result, x, mass, a = [], None, None, case.a
    for value in y:
        cuts = np.array(case.cuts(np.nan_to_num(value), a))
        ends = np.union1d(np.linspace(-5, 5, 81), cuts[abs(cuts) < 5])
        halves = np.diff(ends)[:, None] / 2
        nodes = (ends[:-1, None] + halves * (1 + z)).ravel()
        if x is None:
            density = normal(nodes, 0.1, 0.6)
        else:
            density = normal(nodes[:, None], case.mean(np, x, a), case.sd(np, x, a)) @ mass
        x, mass = nodes, (halves * w).ravel() * density
        mass *= 1 if np.isnan(value) else case.density(value, x, a)
        result.append([np.log(mass.sum()), np.average(x, weights=mass)])
        mass /= mass.sum()
    return np.transpose(result)


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_are_exact(name):
    case = CASES[name]
    expected, means = by_legendre_rules(case, Y)
    filtered = EXACT.filter(case.build([case.a, 1, 0.1]), Y)
    np.testing.assert_allclose(filtered["loglik"], expected, rtol=0, atol=1e-7)
    np.testing.assert_allclose(filtered["state_mean"][:, 0], means, rtol=0, atol=1e-7)
    units = np.array([case.a or 1, 1, 1])
    check_gradient(EXACT, lambda p: case.build(p * units), [case.a != 0, 1, 0.1], Y, step=5e-4)


def test_paths_on_panels_have_the_smoothed_distribution():
    ssm = CASES["uniform noise"].build([0.3, 1, 0.1])
    smoothed = EXACT.smooth(ssm, Y, draws=10_000, random_seed=0)
    paths = smoothed["states"].values[..., 0]
    assert np.nanmax(abs(paths - Y)) < 0.3 and len(np.unique(paths)) == paths.size
    z = (paths - smoothed["state_mean"].values.T) / np.sqrt(smoothed["state_cov"].values[:, 0, 0])
    np.testing.assert_allclose([z.mean(axis=0), z.std(axis=0) - 1], 0, atol=0.03)


def test_a_threshold_with_a_shock_that_enters_nonlinearly():
    def in_levels(p):
        return nlf.StateSpace(
            lambda x, w: pt.where(x > pt.exp(p[0]), 0.9, 1.1) * pt.sqrt(x) * pt.exp(0.1 * w),
            lambda x: pm.Poisson.dist(3 * x[0]),
            pm.Normal.dist(1, 0),
        )

    in_logs = nlf.StateSpace(
        lambda x, w: pt.log(pt.where(x > 0.05, 0.9, 1.1)) + x / 2 + 0.1 * w,
        lambda x: pm.Poisson.dist(3 * pt.exp(x[0])),
        pm.Normal.dist(0, 0),
    )
    y = [4, 1, 6, 3]
    np.testing.assert_allclose(
        terms(EXACT, in_levels([0.05]), y), terms(EXACT, in_logs, y), 0, 1e-7
    )
    check_gradient(EXACT, in_levels, [0.05], y)


@pytest.mark.parametrize(
    "observation",
    [
        lambda x, a: pm.Bernoulli.dist(logit_p=x),
        lambda x, a: pm.NegativeBinomial.dist(pt.exp(x), a),
        lambda x, a: pm.ZeroInflatedPoisson.dist(0.8, pt.exp(x)),
    ],
)
def test_discrete_families_draw_no_warning(observation):
    ssm, y = Case(2.0, observation=observation).build([2.0, 1, 0.1]), [0, 1, 1, 0]
    fixed = terms(nlf.Quadrature(nodes=300, width=9), ssm, y)
    np.testing.assert_allclose(terms(EXACT, ssm, y), fixed, rtol=0, atol=1e-7)


def test_it_says_when_it_is_not_exact():
    def pole(x):
        return pm.CustomDist.dist(x[0], logp=lambda y, x: -0.9 * pt.log(abs(y - x)) - abs(y - x))

    ssm = nlf.StateSpace(lambda x, w: 0.8 * x + 0.4 * w, pole, pm.Normal.dist(0, 1))
    with pytest.warns(nlf.ApproximationWarning, match="its error may be .* Use Particle"):
        EXACT.loglik(ssm, [0.5, 0.7])
    build = CASES["threshold autoregression"].build
    engine, parameters, rows = engine_at(EXACT, build, [0, 1, 0.1], Y)
    assert engine.shortfall(parameters, rows) is None
    engine, parameters, rows = engine_at(EXACT, build, [0, 1e-6, 0.1], Y)
    assert "too large a grid" in engine.shortfall(parameters, rows)
    with pytest.warns(nlf.ApproximationWarning, match="too large a grid"):
        assert terms(EXACT, build([0, 1e-6, 0.1]), Y).sum() == -np.inf


@pytest.mark.hostile
@pytest.mark.parametrize("name", ["threshold autoregression", "uniform noise"])
def test_hostile(name):
    check_hostile(EXACT, CASES[name].build, [0.3, 1, 0.1], Y[:4], examples=100)


def test_heavy_tails_after_a_vague_start_are_too_wide_for_panels_but_not_for_even_grids():
    ssm = nlf.StateSpace(
        lambda x, w: x + 0.3 * w,
        lambda x: pm.StudentT.dist(nu=4, mu=x[0], sigma=1),
        pm.Normal.dist(0, 1000),
    )
    y, (grid, step) = [500.4, 498.7, 500.9], np.linspace(300, 700, 8001, retstep=True)
    masses, kernel = (
        stats.norm.pdf(grid, 0, 1000),
        stats.norm.pdf(step * np.arange(-60, 61), 0, 0.3),
    )
    for value in y:
        masses = step * np.convolve(masses * stats.t.pdf(value - grid, 4), kernel, "same")
    found = nlf.Quadrature().filter(ssm, y)["loglik"].sum().item()
    assert found == pytest.approx(np.log(step * masses.sum()), abs=1e-6)
