"""One state's likelihood runs four stretches of the series side by side. However they are joined,
it must be that of the general kernel, which takes one period after another."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_nlfilter as nlf
from pymc_nlfilter.filters.mixture import fused as mixture_fused
from tests.filters.mixture.test_mixture import plain
from tests.support import check_gradient, check_hostile, objective, sp500, terms


def volatility(p):
    return nlf.models.stochastic_volatility(p[0], p[1], p[2], p[3])


def level(p):
    return nlf.StateSpace(
        lambda x, w: p[0] * x + p[1] * w,
        lambda x: pm.Normal.dist(x[0], p[2]),
        pm.Normal.dist(p[3], 0.5),
    )


def returns(count):
    y = sp500().to_numpy()[:count].copy()
    y[np.random.default_rng(0).random(count) < 0.1] = np.nan
    return y


@pytest.fixture
def check_against_general(monkeypatch):
    def check(mixture, build, point, y):
        point = np.array(point, dtype=float)
        fused = objective(mixture, build, len(point), y, weighted=True)(point)
        with monkeypatch.context() as patch:
            patch.setattr(mixture_fused, "_LONGEST_STEP", 0)
            general = objective(mixture, build, len(point), y, weighted=True)(point)
        assert np.isfinite(general[0])
        assert fused[0] == pytest.approx(general[0], rel=1e-12)
        np.testing.assert_allclose(fused[1], general[1], rtol=1e-9, atol=1e-9)

    return check


@pytest.mark.parametrize("periods", [1, 2, 3, 5, 16, 17, 131, 1500])
@pytest.mark.parametrize("mixture", [plain(1), plain(), nlf.MixtureGaussian()], ids=str)
def test_any_length(check_against_general, mixture, periods):
    check_against_general(mixture, volatility, [-0.1, 0.8, 0.3, -0.5], returns(periods))


@pytest.mark.parametrize("components", [1, 3])
@pytest.mark.parametrize(
    "noise", [0.0, 0.012, 0.03], ids=["never forgets", "outlasts a stretch", "forgets slowly"]
)
def test_long_memory(check_against_general, components, noise):
    mixture = plain(components)
    check_against_general(mixture, level, [1.0, noise, 1.0, 0.2], returns(3500))


def test_a_stretch_whose_guess_is_impossible(check_against_general):
    def build(p):
        return nlf.StateSpace(
            lambda x, w: x - p[0] + p[1] * w,
            lambda x: pm.Normal.dist(0, pt.sqrt(0.2 - x[0])),
            pm.Normal.dist(p[2], 0.01),
        )

    check_against_general(plain(1), build, [0.01, 0.001, 0.125], returns(200))


def test_nodes_that_overflow(check_against_general):
    def build(p):
        return nlf.StateSpace(
            lambda x, w: p[0] * x + p[1] * w,
            lambda x: pm.Poisson.dist(pt.exp(pt.exp(x[0]))),
            pm.Normal.dist(0, p[1]),
        )

    counts = np.random.default_rng(0).poisson(4, 200)
    check_against_general(plain(1, nodes=16), build, [0.3, 1.5], counts)


def test_the_first_impossible_period_is_found():
    ssm = nlf.StateSpace(
        lambda x, w: 0.5 * x + w,
        lambda x: pm.Uniform.dist(-50, 50 + x[0]),
        pm.Normal.dist(0, 1),
    )
    y = np.ones(800)
    y[[450, 700]] = 99
    finite = np.isfinite(terms(plain(), ssm, y))
    np.testing.assert_array_equal(finite, np.arange(800) < 450)


def test_gradient_across_the_joins():
    check_gradient(plain(), volatility, [-0.1, 0.7, 0.3, -0.5], returns(600))


@pytest.mark.hostile
def test_hostile():
    check_hostile(plain(), volatility, [-0.1, 0.5, 0.3, -0.5], returns(400), 150)
