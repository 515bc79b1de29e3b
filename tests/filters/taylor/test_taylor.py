"""`Taylor`, against quadrature of Cauchy's integrals, closed forms and the EKF."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from pymc_nlfilter.filters.taylor import filter as taylor
from tests.filters.taylor import references
from tests.support import check_gradient, check_hostile, terms

RULES = "polynomial", "truncated"
POINT = np.array([0.7, 0.3, 0.4, 0.5])
ROMERO = 0.98, 0.1414, 1.0, -0.5


class Smooth:
    """A shock inside a function, noise that depends on the state, and one linear state."""

    def __init__(self, p, m=pt):
        self.p, self.m = p, m
        self.mean = p[2] * np.array([1.0, -1.0, 0.5])
        self.cov = p[1] ** 2 * (np.eye(3) + 0.3 * np.outer([1, -1, 1], [1, -1, 1]))

    def transition(self, x, w):
        p, m = self.p, self.m
        return m.stack(
            [
                p[0] * m.sin(x[0]) + 0.2 * x[2] + p[1] * m.exp(0.3 * x[1]) * w[0],
                0.6 * x[1] + p[2] * m.tanh(0.3 * x[0] * x[1] + 0.4 * w[0]),
                p[0] * x[2] - 0.3 * x[0] + 0.2 * w[0],
            ]
        )

    def observe(self, x):
        p, m = self.p, self.m
        return m.stack([x[2] + p[3] * m.exp(x[0] - 0.5 * x[1]), x[1] / (3 + m.cos(x[0])) + x[0]])

    def sd(self, x):
        return self.m.stack([self.p[3] * self.m.exp(0.4 * x[1]), self.p[3] + 0 * x[0]])

    def ssm(self):
        return nlf.StateSpace(
            self.transition,
            lambda x: pm.Normal.dist(self.observe(x), self.sd(x)),
            pm.MvNormal.dist(self.mean, self.cov),
            shocks=1,
        )


class Cubic(Smooth):
    """Products of linear combinations, like a pruned solution of third order."""

    def transition(self, x, w):
        p, first = self.p, self.p[0] * x[0] + self.p[1] * w[0]
        second = 0.5 * x[1] + p[2] * first * (x[0] - w[0])
        return self.m.stack([first, second, 0.4 * x[2] + 0.2 * first * x[1] + 0.1 * first**3])

    def observe(self, x):
        return self.m.stack([x[0] + x[1] + x[2], self.p[3] * (x[0] + 0.2 * x[1]) ** 3 + x[2]])

    def sd(self, x):
        return self.m.stack([self.p[3] * (1 + 0.2 * x[0] * x[0]), self.p[3] + 0 * x[0]])


class Singular(Smooth):
    """A known start, a state that repeats another, one that is fixed, and a noise-free series."""

    def __init__(self, p, m=pt):
        super().__init__(p, m)
        self.cov = np.zeros((3, 3))

    def transition(self, x, w):
        first = self.p[0] * self.m.sin(x[0] + x[2]) + self.p[1] * w[0] + 0.1 * x[1] * w[0] * w[0]
        return self.m.stack([first, self.p[2] * first, 0.5 * x[2] + 0.1])

    def sd(self, x):
        return self.m.stack([0 * x[0], self.p[3] + 0 * x[0]])


def data(kind):
    y = np.random.default_rng(1).normal(0.4, 0.4, size=(7, 2))
    y[[0, 4], 0] = y[2, 1] = y[5] = np.nan
    if kind is Singular:
        y[[1, 3], 0] = np.nan
    return y


@pytest.fixture(params=[0, taylor._MOST_COMPILED], ids=["interpreted", "compiled"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(taylor, "_MOST_COMPILED", request.param)


def check_against(filter, rule, kind):
    expected = references.run_filter(rule, kind(POINT, np), data(kind))
    ssm = kind(POINT).ssm()
    run = filter.filter(ssm, data(kind))
    assert_allclose(terms(filter, ssm, data(kind)), expected[0], atol=1e-9, rtol=0)
    for name, values in zip(["loglik", "state_mean", "state_cov"], expected):
        assert_allclose(run[name], values, atol=1e-9, rtol=0)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    ("kind", "order", "moments"),
    [
        *[(Smooth, order, moments) for order in (3, 6) for moments in RULES],
        *[(Singular, 4, moments) for moments in RULES],
        (Cubic, 2, "polynomial"),
        (Cubic, 4, "truncated"),
    ],
)
def test_agrees_with_quadrature_of_the_series(kind, order, moments):
    check_against(nlf.Taylor(order, moments=moments), getattr(references, moments)(order), kind)


@pytest.mark.parametrize(
    "filter", [nlf.Taylor(4), nlf.Taylor(10**6), nlf.Taylor(6, moments="truncated")], ids=str
)
def test_reaches_exact_moments_on_a_polynomial_model(filter):
    check_against(filter, references.exact(5), Cubic)


@pytest.mark.parametrize("order", [1, 2])
def test_low_orders_are_the_extended_filters(order):
    ssm, y = Smooth(POINT).ssm(), data(Smooth)
    assert_allclose(terms(nlf.Taylor(order), ssm, y), terms(nlf.EKF(order), ssm, y), atol=1e-12)


def test_the_truncated_rule_gains_nothing_from_an_odd_order():
    ssm, y = Smooth(POINT).ssm(), data(Smooth)
    six, seven, eight = (
        terms(nlf.Taylor(order, moments="truncated"), ssm, y) for order in (6, 7, 8)
    )
    assert_allclose(six, seven, rtol=1e-14)
    assert 1e-8 < abs(six - eight).max() < np.inf


def check_convergence(moments, ssm, y, expected):
    gaps = [
        abs(terms(nlf.Taylor(m, moments=moments), ssm, y) - expected).max() for m in (4, 10, 16, 30)
    ]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] < 1e-11


def returns(periods=60):
    return references.romero_volatility(*ROMERO).simulate(periods, random_seed=2)["observed"][
        0, :, 0
    ]


@pytest.mark.parametrize("moments", RULES)
def test_tends_to_the_closed_form_for_volatility(moments):
    ssm, y = references.romero_volatility(*ROMERO), returns().values
    expected, _ = references.volatility_closed_form(*ROMERO, y)
    check_convergence(moments, ssm, y, expected)


@pytest.mark.parametrize("moments", RULES)
def test_tends_to_the_closed_form_for_five_states(moments):
    a = [[0.8677, 0.0947], [-0.1292, 0.9086]]
    model = 0.0062, 0.0382, *references.five_state_matrices(a, [0.07, 0.24], -0.56, -0.05, -0.24)
    ssm, y = references.romero_risk_return(*model), 0.04 * returns().values
    expected = references.risk_return_closed_form(*model, y)
    check_convergence(moments, ssm, y, expected)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("kind", [Smooth, Cubic, Singular])
@pytest.mark.parametrize("moments", RULES)
def test_gradient(kind, moments):
    check_gradient(nlf.Taylor(4, moments=moments), lambda p: kind(p).ssm(), POINT, data(kind))


@pytest.mark.hostile
@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("kind", [Smooth, Singular])
@pytest.mark.parametrize("moments", RULES)
def test_hostile_draws(kind, moments):
    check_hostile(
        nlf.Taylor(4, moments=moments), lambda p: kind(p).ssm(), POINT, data(kind), examples=100
    )


@pytest.mark.usefixtures("either_way")
def test_a_branch_that_is_not_taken_may_be_undefined():
    def build(p, guarded=True):
        def observation(x):
            root = p[0] * pt.sqrt(x[0])
            return pm.Normal.dist(pt.switch(x[0] > 0, root, pt.log(-x[0])) if guarded else root, 1)

        return nlf.StateSpace(lambda x, w: x + p[1] * w, observation, pm.Normal.dist(5, 0.5))

    point, y = [1.2, 0.3], [2.5, 3.0, 2.0]
    expected = terms(nlf.Taylor(), build(point, guarded=False), y)
    assert_allclose(terms(nlf.Taylor(), build(point), y), expected)
    check_gradient(nlf.Taylor(), build, point, y)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("moments", RULES)
def test_units_do_not_matter(unit, moments):
    def build(c):
        return nlf.StateSpace(
            lambda x, w: 0.8 * c * pt.sin(x / c) + 0.3 * c * w,
            lambda x: pm.Normal.dist(c * pt.exp(x[0] / c), 0.5 * c),
            pm.Normal.dist(0, 0.4 * c),
        )

    y, filter = np.array([1.2, 0.7, 1.9, 1.0]), nlf.Taylor(20, moments=moments)
    expected = terms(filter, build(1.0), y) - np.log(unit)
    assert_allclose(terms(filter, build(unit), unit * y), expected, atol=1e-10)


def test_a_negative_variance_is_impossible_and_its_period_is_named():
    """At order 2 the truncated variance of x^2 is 4 m^2 P - P^2, which is negative near m = 0."""
    ssm = nlf.StateSpace(
        lambda x, w: 0.1 * x + w, lambda x: pm.Normal.dist(x[0] ** 2, 0.1), pm.Normal.dist(2, 1)
    )
    y, filter = [5.0, 1.0, 2.0], nlf.Taylor(2, moments="truncated")
    assert np.isneginf(terms(filter, ssm, y)).tolist() == [False, True, True]
    with pytest.warns(UserWarning, match="failed at"):
        assert filter.filter(ssm, y).attrs["failed_at"] == "1"
    assert np.isfinite(terms(nlf.Taylor(2), ssm, y)).all()


def test_a_state_with_a_negative_variance_is_impossible():
    """Nothing is observed from period 4 on, so the reference's variances there are predictions."""
    y = data(Cubic)
    y[4:] = np.nan
    expected, _, covs = references.run_filter(references.truncated(2), Cubic(POINT, np), y)
    assert covs[4, 1, 1] < 0
    found = terms(nlf.Taylor(2, moments="truncated"), Cubic(POINT).ssm(), y)
    assert_allclose(found, [*expected[:4], *[-np.inf] * 3], atol=1e-9)


def test_noise_whose_series_has_a_negative_mean_is_impossible():
    """At order 2, a Bernoulli's variance around a logit of 0 has the mean 1/4 - P/16."""

    def loglik(sd):
        ssm = nlf.StateSpace(
            lambda x, w: x + w, lambda x: pm.Bernoulli.dist(logit_p=x[0]), pm.Normal.dist(0, sd)
        )
        return terms(nlf.Taylor(2), ssm, [1])[0]

    assert loglik(1.9) == pytest.approx(-0.5 * np.log(2 * np.pi / 4) - 0.5)
    assert loglik(2.1) == -np.inf


def test_smooths_and_forecasts_although_the_truncated_filtered_covariance_is_indefinite():
    ssm, y, filter = (
        references.romero_volatility(*ROMERO),
        returns(),
        nlf.Taylor(2, moments="truncated"),
    )
    filtered = filter.filter(ssm, y.values)["state_cov"].values
    assert (filtered[:, 1, 1] < 0).all()
    smoothed = filter.smooth(ssm, y.values, draws=3, random_seed=1)
    assert np.isfinite(smoothed["states"]).all()
    assert (smoothed["state_cov"].values[:-1, 0, 0] < filtered[:-1, 0, 0]).all()
    assert np.isfinite(filter.forecast(ssm, y.values, 2, draws=3)["observed"]).all()


def test_only_the_variables_of_nonlinear_terms_count():
    """Twenty independent states leave the series of the first as it is, at any order."""

    def build(n):
        return nlf.StateSpace(
            lambda x, w: 0.8 * x + 0.3 * w,
            lambda x: pm.Normal.dist(pt.exp(x.sum() / n**0.5), 0.5),
            pm.Normal.dist(np.zeros(n), 0.5),
        )

    y = [1.2, 0.7, 1.9]
    assert_allclose(terms(nlf.Taylor(12), build(20), y), terms(nlf.Taylor(12), build(1), y))


def test_an_order_too_large_for_the_dimension_is_refused_with_its_size():
    ssm = nlf.StateSpace(
        lambda x, w: 0.8 * x + w,
        lambda x: pm.Normal.dist(pt.log(pt.exp(x[:10]).sum()) + x[10], 1),
        pm.Normal.dist(np.zeros(11), 1),
    )
    with pytest.raises(
        nlf.UnsupportedModelError, match=r"10 variables.*646,646.*lower order.*CDKF"
    ):
        nlf.Taylor(12).loglik(ssm, [1.0, 2.0])
    with pytest.raises(nlf.UnsupportedModelError, match="limit of 100"):
        nlf.Taylor(10**6).loglik(ssm, [1.0, 2.0])


def separate(n):
    return nlf.StateSpace(
        lambda x, w: 0.8 * pt.sin(x) + 0.3 * w,
        lambda x: pm.Normal.dist(x[0], 1),
        pm.Normal.dist(np.full(n, 0.2), 0.5),
    )


def test_a_hundred_separate_states_leave_the_first_as_it_is():
    y = [1.2, 0.7, 1.9]
    assert_allclose(terms(nlf.Taylor(), separate(100), y), terms(nlf.Taylor(), separate(1), y))


def test_too_many_moments_are_refused():
    with pytest.raises(nlf.UnsupportedModelError, match=r"60 variables.*200,000 moments"):
        nlf.Taylor(20).loglik(separate(60), [1.0, 2.0])


@pytest.mark.parametrize(
    ("order", "moments", "message"),
    [
        (0, RULES[0], "order must"),
        (2.5, RULES[0], "order must"),
        (4, "exact", "moments"),
        (1, RULES[1], "zero"),
    ],
)
def test_bad_settings_are_refused(order, moments, message):
    with pytest.raises(ValueError, match=message):
        nlf.Taylor(order, moments=moments)


def test_the_term_survives_pickling():
    ssm, y = Cubic(POINT).ssm(), data(Cubic)
    copy = pickle.loads(pickle.dumps(nlf.Taylor().loglik(ssm, y)))
    assert_allclose(copy.eval(mode="FAST_COMPILE"), terms(nlf.Taylor(), ssm, y))
