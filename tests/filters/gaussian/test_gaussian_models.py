"""Which models and settings the Gaussian filters take, and what they say of the others."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_nlfilter as nlf
from tests.filters.gaussian import references
from tests.support import check_gradient, objective, terms


def observed_as(observation, sd=0.5, transition=lambda x, w: 0.8 * x + 0.3 * w, **options):
    return nlf.StateSpace(transition, observation, pm.Normal.dist(0.4, sd), **options)


FAMILIES = {
    "StudentT": (lambda x: pm.StudentT.dist(5, mu=x, sigma=2), stats.t(5, 0.4, 2)),
    "Laplace": (lambda x: pm.Laplace.dist(x, 2), stats.laplace(0.4, 2)),
    "LogNormal": (lambda x: pm.LogNormal.dist(x, 0.5), stats.lognorm(0.5, scale=np.exp(0.4))),
    "Gamma": (lambda x: pm.Gamma.dist(3, x), stats.gamma(3, scale=2.5)),
    "Exponential": (lambda x: pm.Exponential.dist(x), stats.expon(scale=2.5)),
    "Poisson": (lambda x: pm.Poisson.dist(x), stats.poisson(0.4)),
    "NegativeBinomial": (lambda x: pm.NegativeBinomial.dist(x, 2), stats.nbinom(2, 2 / 2.4)),
    "Bernoulli": (lambda x: pm.Bernoulli.dist(x), stats.bernoulli(0.4)),
    "Binomial": (lambda x: pm.Binomial.dist(7, x), stats.binom(7, 0.4)),
    "MvStudentT": (lambda x: pm.MvStudentT.dist(5, mu=x, scale=[[4.0]]), stats.t(5, 0.4, 2)),
    "SkewT": (lambda x: nlf.SkewT.dist(nu=5, skew=0, mu=x, sigma=2), stats.t(5, 0.4, 2)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_known_state_gives_the_family_s_own_moments(family):
    observation, expected = FAMILIES[family]
    run = nlf.CDKF().filter(observed_as(observation, sd=0), [1])
    found = run["predicted_observed_mean"].item(), run["predicted_observed_cov"].item()
    assert_allclose(found, expected.stats("mv"))


def test_other_families_are_refused_by_name():
    with pytest.raises(nlf.UnsupportedModelError, match=r"not for Cauchy.*MixtureGaussian"):
        nlf.UKF().loglik(observed_as(lambda x: pm.Cauchy.dist(x, 1)), [1.0])


@pytest.mark.parametrize(
    ("observation", "transition", "reason"),
    [
        (lambda x: pm.Laplace.dist(x, 1), lambda x, w: x + w, "is Laplace"),
        (lambda x: pm.Normal.dist(x, 1), lambda x, w: x * w, "transition is not linear"),
        (lambda x: pm.Normal.dist(x**2, 1), lambda x, w: x + w, "mean is not linear"),
        (lambda x: pm.Normal.dist(x, pt.exp(x)), lambda x, w: x + w, "variance depends"),
    ],
)
def test_kalman_refuses_what_it_cannot_do_exactly(observation, transition, reason):
    with pytest.raises(nlf.UnsupportedModelError, match=f"{reason}.*CDKF"):
        nlf.Kalman().loglik(observed_as(observation, transition=transition), [1.0])


def test_a_blind_filter_says_so_and_names_others():
    with pytest.warns(UserWarning, match="blind") as caught:
        nlf.CDKF().loglik(nlf.models.stochastic_volatility(0, 0.9, 0.2), [0.1, -0.4])
    others = str(caught[0].message).split(": ")[-1]
    assert "MixtureGaussian" in others
    assert "KF" not in others


def test_shock_dist_gives_its_two_moments():
    def build(p):
        shocks = pm.Normal.dist(p[0], p[1])
        return observed_as(lambda x: pm.Normal.dist(pt.sin(x), 1), shock_dist=shocks)

    y, plain = [0.2, -0.5, 1.0], lambda x: pm.Normal.dist(pt.sin(x), 1)
    laplace = observed_as(plain, shock_dist=pm.Laplace.dist(0, 0.5**0.5))
    assert_allclose(terms(nlf.CDKF(), laplace, y), terms(nlf.CDKF(), observed_as(plain), y))
    moved = observed_as(plain, transition=lambda x, w: 0.8 * x + 0.3 * (1 + 2 * w))
    value = objective(nlf.CDKF(), build, 2, y)(np.array([1.0, 2.0]))[0]
    assert value == pytest.approx(terms(nlf.CDKF(), moved, y).sum())


def test_unscented_points_leave_out_additive_shocks():
    y = np.array([[0.2], [-0.5], [1.0]])
    ssm = observed_as(lambda x: pm.Normal.dist(pt.exp(x), 1), 1, lambda x, w: pt.sin(x) + 0.5 * w)
    model = lambda x, w: np.sin(x), 0, np.exp, lambda x: np.eye(1), np.array([0.4]), np.eye(1)
    expected = references.run_filter(references.unscented(1, 2, 0), *model, y, additive=0.25)[0]
    assert_allclose(terms(nlf.UKF(), ssm, y), expected)


def test_an_indefinite_unscented_covariance_is_impossible():
    ssm = observed_as(lambda x: pm.Normal.dist(x, 5), 2, lambda x, w: (x - 0.4) ** 2 + 0.1 * w)
    found = terms(nlf.UKF(beta=0, kappa=-0.5), ssm, [0.4, np.nan, 0.0])
    assert np.isneginf(found).tolist() == [False, True, True]


@pytest.mark.parametrize("filter", [nlf.CDKF(), nlf.EKF(order=2)], ids=str)
def test_a_transition_that_reads_no_state(filter):
    def build(p):
        return observed_as(
            lambda x: pm.Normal.dist(x, p[1]), transition=lambda x, w: p[0] * w**2 + w
        )

    y = np.array([0.2, -0.5, 1.0])
    expected = stats.norm.logpdf(y[1:], 0.3, np.sqrt(2 * 0.3**2 + 1 + 0.7**2))
    assert_allclose(terms(filter, build([0.3, 0.7]), y)[1:], expected)
    check_gradient(filter, build, [0.3, 0.7], y)


def test_a_filter_that_runs_away_names_the_period():
    ssm = observed_as(lambda x: pm.Normal.dist(x, 1), transition=lambda x, w: pt.exp(x) + w)
    with pytest.warns(UserWarning, match="run away"):
        run = nlf.EKF().filter(ssm, [0.5, *[np.nan] * 8])
    failed = int(run.attrs["failed_at"])
    assert np.isfinite(run["state_cov"][:failed]).all()
    assert np.isnan(run["state_cov"][failed:]).all()
    assert (run["loglik"][failed:] == -np.inf).all()


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (nlf.CDKF, {"h": 0.5}),
        (nlf.CDKF, {"h": np.nan}),
        (nlf.UKF, {"alpha": 0}),
        (nlf.UKF, {"kappa": None}),
        (nlf.EKF, {"order": 3}),
        (nlf.EKF, {"order": 1.5}),
    ],
)
def test_bad_settings_are_named(kind, settings):
    with pytest.raises(ValueError, match=f"{next(iter(settings))} must be"):
        kind(**settings)


def test_kappa_is_judged_without_the_states_that_only_results_show():
    model = nlf.dsge.parse_mod(
        "var x y z; varexo e; model; x = 0.5*x(-1) + e; y = exp(x); z = 2*y; end; varobs y;"
    )
    ssm, filter = model.state_space(2, {"stderr_e": 0.1, "stderr_y": 0.1}), nlf.UKF(kappa=-4)
    for method in (filter.loglik, filter.filter):
        with pytest.raises(nlf.UnsupportedModelError, match="kappa above -2"):
            method(ssm, [1.0, 1.1])


def test_requests_that_cannot_work_are_refused():
    with pytest.raises(nlf.UnsupportedModelError, match="kappa above -1"):
        nlf.UKF(kappa=-1).loglik(observed_as(lambda x: x), [1.0])
    large = observed_as(lambda x: x[0], transition=lambda x, w: pt.sin(x) + w, states=60)
    with pytest.raises(nlf.UnsupportedModelError, match="216,000 second derivatives"):
        nlf.EKF(order=2).loglik(large, [1.0])
