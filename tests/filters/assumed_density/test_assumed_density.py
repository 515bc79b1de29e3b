"""`AssumedDensity`, against the same recursion on dense grids, Kalman's filter and the truth."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_nlfilter as nlf
from tests.filters.assumed_density import references
from tests.filters.checks import check_data_gradient, check_resuming
from tests.support import check_gradient, check_hostile, terms

ADF = nlf.AssumedDensity()
POINT = np.array([0.8, 0.4, 0.7, 0.3, 5.0])
MIXING = np.array([[1.0, 0.1, 0.0], [-0.2, 0.9, 0.1], [0.0, 0.3, 0.7]])
START = np.array([0.3, -0.2, 0.1]), 0.3 * (np.eye(3) + 0.3)
LEVEL, OTHER = np.array([1, 0.7, 0]), np.array([0, 0.7, -1])


def model(observe, p=POINT):
    """Three states, of which the observation reads the signals `LEVEL` and `OTHER`."""
    return nlf.StateSpace(
        lambda x, w: p[0] * (MIXING @ x) + p[1] * w,
        lambda x: observe(x[0] + p[2] * x[1], p[2] * x[1] - x[2], p),
        pm.MvNormal.dist(START[0] * p[3] / 0.3, START[1] * p[3] / 0.3),
    )


def on_grids(sites, y, **options):
    return references.run(0.8 * MIXING, 0.16 * np.eye(3), START, sites, y, **options)


def sample(observe, periods=12):
    y = model(observe).simulate(periods, random_seed=1)["observed"].values[0].astype(float)
    y[3] = y[5, 0] = y[7, -1] = np.nan
    return y


def counts(a, b, p):
    return pm.Poisson.dist(pt.exp(pt.stack([a + p[3], b + 4])))


def mixed(a, b, p):
    return [
        pm.Bernoulli.dist(logit_p=3 * a),
        pm.StudentT.dist(p[4], mu=b, sigma=0.2 * p[3]),
        pm.Normal.dist(a, p[3]),
        pm.NegativeBinomial.dist(pt.exp(b), p[4]),
    ]


def volatile(a, b, p):
    return pm.StudentT.dist(p[4], mu=a, sigma=pt.exp(b / 2 + p[3]))


def funnel(a, b, p):
    """The mean is known far less well than it is measured."""
    return pm.Normal.dist(a, p[3] * pt.exp(b - 0.5))


def kinked(a, b, p):
    return pm.Laplace.dist(a, 0.1 * p[3])


def correlated(a, b, p):
    return pm.MvNormal.dist(pt.stack([a, b + 1, a - b]), p[3] * (np.eye(3) + 0.4))


# For each observation, its sites for the grids, their number of points, and the agreement.
CASES = {
    counts: (
        [
            (LEVEL, lambda y, s: stats.poisson.logpmf(y, np.exp(s + 0.3))),
            (OTHER, lambda y, s: stats.poisson.logpmf(y, np.exp(s + 4))),
        ],
        4001,
        1e-9,
    ),
    mixed: (
        [
            (LEVEL, lambda y, s: special.log_expit((2 * y - 1) * 3 * s)),
            (OTHER, lambda y, s: stats.t.logpdf(y, 5, s, 0.06)),
            (LEVEL, lambda y, s: stats.norm.logpdf(y, s, 0.3)),
            (OTHER, lambda y, s: stats.nbinom.logpmf(y, 5, 5 / (5 + np.exp(s)))),
        ],
        4001,
        1e-8,
    ),
    volatile: (
        [([LEVEL, OTHER], lambda y, a, b: stats.t.logpdf(y, 5, a, np.exp(b / 2 + 0.3)))],
        161,
        1e-3,
    ),
    funnel: (
        [([OTHER, LEVEL], lambda y, b, a: stats.norm.logpdf(y, a, 0.3 * np.exp(b - 0.5)))],
        601,
        1e-5,
    ),
    kinked: ([(LEVEL, lambda y, s: stats.laplace.logpdf(y, s, 0.03))], 100_001, 1e-4),
}


@pytest.mark.parametrize("observe", CASES)
def test_agrees_with_the_recursion_on_dense_grids(observe):
    (sites, points, tolerance), y = CASES[observe], sample(observe)
    expected, result = on_grids(sites, y, points=points), ADF.filter(model(observe), y)
    assert_allclose(terms(ADF, model(observe), y), expected["loglik"], rtol=0, atol=tolerance)
    for name, values in expected.items():
        assert_allclose(result[name], values, rtol=0, atol=tolerance, err_msg=name)


def test_more_nodes_converge_to_the_default():
    y = sample(counts)
    converged = terms(ADF, model(counts), y)
    gaps = [
        abs(terms(nlf.AssumedDensity(n), model(counts), y) - converged).max() for n in (3, 8, 40)
    ]
    assert gaps[0] > 100 * gaps[1] > 1e-6
    assert gaps[2] < 1e-9


@pytest.mark.parametrize(
    ("observe", "nodes"),
    [
        (counts, None),
        (counts, 3),
        (mixed, None),
        (volatile, None),
        (volatile, 3),
        (funnel, None),
        (kinked, None),
        (correlated, None),
    ],
)
def test_gradient(observe, nodes):
    check_gradient(nlf.AssumedDensity(nodes), lambda p: model(observe, p), POINT, sample(observe))


@pytest.mark.hostile
@pytest.mark.parametrize("observe", [mixed, volatile, funnel])
def test_hostile_draws(observe):
    check_hostile(ADF, lambda p: model(observe, p), POINT, sample(observe))


def assert_same_results(filter, ssm, y, **options):
    for method, own in (("filter", {}), ("smooth", {"draws": 0})):
        ours, theirs = (getattr(f, method)(ssm, y, **options, **own) for f in (ADF, filter))
        for name in theirs:
            assert_allclose(ours[name], theirs[name], rtol=1e-8, atol=1e-9, err_msg=name)


def test_a_multivariate_normal_gives_kalmans_results():
    ssm, y = model(correlated), sample(correlated)
    assert_same_results(nlf.Kalman(), ssm, y)
    result = ADF.filter(ssm, y, random_seed=0)
    errors = y[0] - result["predicted_observed_mean"].values[0]
    root = np.linalg.cholesky(result["predicted_observed_cov"].values[0])
    assert_allclose(result["quantile_residual"][0], np.linalg.solve(root, errors), atol=1e-6)


def nonlinear(p):
    """A known start, a state that nothing reads, and loadings that vary with the inputs."""
    return nlf.StateSpace(
        lambda x, w: [x[1] + w[1], p[0] * pt.sin(x[1]) + p[1] * w[0], pt.tanh(x[2] + p[2] * w[1])],
        lambda x, u: pm.Normal.dist(x[1] + p[3] * u[0] * x[2], p[1]),
        pm.Normal.dist([0, p[3], 0.2], [1, 0, 0]),
        shocks=2,
    )


def test_a_nonlinear_transition_is_carried_by_central_differences():
    y, inputs = np.random.default_rng(0).normal(size=(2, 10))
    assert_same_results(nlf.CDKF(), nonlinear(POINT), y, inputs=inputs)
    check_gradient(ADF, nonlinear, POINT, y, inputs=inputs)


@pytest.mark.parametrize(
    ("sd", "observe", "density", "y"),
    [
        (1000, lambda s: pm.Poisson.dist(pt.exp(s)), lambda s: -np.exp(s), 0),
        (
            1000,
            lambda s: pm.Poisson.dist(pt.exp(s)),
            lambda s: 900 * s - np.exp(s) - special.gammaln(901),
            900,
        ),
        (
            1,
            lambda s: pm.StudentT.dist(4, mu=s, sigma=0.1),
            lambda s: stats.t.logpdf(5.2, 4, s, 0.1),
            5.2,
        ),
        (1, lambda s: pm.Normal.dist(s * s, 2), lambda s: stats.norm.logpdf(30, s * s, 2), 30),
    ],
    ids=["vague start and a zero", "vague start and a large count", "two modes", "a saddle"],
)
def test_one_update_is_exact_where_the_posterior_is_far_from_normal(sd, observe, density, y):
    ssm = nlf.StateSpace(lambda x, w: x + w, lambda x: observe(x[0]), pm.Normal.dist(0, sd))
    expected = references.tilt(np.zeros(1), np.eye(1) * sd**2, np.eye(1), density, 900_001)
    result = ADF.filter(ssm, [y])
    for name, value in zip(["loglik", "state_mean", "state_cov"], expected):
        assert_allclose(result[name][0], value, rtol=1e-6, atol=1e-9, err_msg=name)


def seasonal(n):
    """A level, and a season of n periods."""
    transition = np.eye(n, k=-1)
    transition[1:2], transition[0, 0] = -np.sign(np.arange(n)), 1
    noise = np.diag(np.r_[0.1, 0.03, np.zeros(n)][:n] ** 2)
    start = 1.5 * np.eye(n)[0], np.diag(np.r_[1, np.full(n - 1, 0.1)])
    return transition, noise, start, (np.arange(n) < 2)[None] * 1.0


def factors(n):
    design = np.random.default_rng(n).normal(size=(3, n)) / np.sqrt(n)
    return 0.9 * np.eye(n), 0.09 * np.eye(n), (np.zeros(n), 0.5 * np.eye(n)), design


@pytest.mark.parametrize(("arrays", "n"), [(seasonal, 1), (seasonal, 12), (factors, 30)])
def test_counts_are_within_a_tenth_of_the_true_likelihood(arrays, n):
    transition, noise, start, design = arrays(n)
    ssm = nlf.StateSpace(
        lambda x, w: transition @ x + np.sqrt(np.diagonal(noise)) * w,
        lambda x: pm.Poisson.dist(pt.exp(design @ x)),
        pm.Normal.dist(start[0], np.sqrt(np.diagonal(start[1]))),
    )
    y = ssm.simulate(60, random_seed=0)["observed"].values[0]
    truth = references.poisson_loglik(transition, noise, start, design, y)
    assert terms(ADF, ssm, y).sum() == pytest.approx(truth, abs=0.1)


def test_predicted_counts_have_the_lognormal_moments_and_the_mixtures_tails():
    y = sample(counts)
    result = ADF.filter(model(counts), y, random_seed=0)
    design = np.array([LEVEL, OTHER])
    centre = result["predicted_state_mean"].values @ design.T + [0.3, 4]
    cov = design @ result["predicted_state_cov"].values @ design.T
    rates = np.exp(centre + np.einsum("tii->ti", cov) / 2)
    assert_allclose(result["predicted_observed_mean"], rates, rtol=1e-10)
    expected = rates[:, None] * (rates[..., None] * np.expm1(cov) + np.eye(2))
    assert_allclose(result["predicted_observed_cov"], expected, rtol=1e-9)
    z = np.linspace(-9, 9, 2001)
    means = np.exp(centre[:, :1] + np.sqrt(cov[:, 0, :1]) * z)
    below, own = (
        np.trapezoid(stats.norm.pdf(z) * values, z)
        for values in (stats.poisson.cdf(y[:, :1] - 1, means), stats.poisson.pmf(y[:, :1], means))
    )
    share = np.random.default_rng(0).random(y.shape)[:, 0]
    assert_allclose(
        stats.norm.cdf(result["quantile_residual"][:, 0]), below + share * own, atol=1e-7
    )


def test_smooths_as_the_exact_filter_does_and_paths_have_those_moments():
    ssm = nlf.StateSpace(
        lambda x, w: 0.9 * x + 0.3 * w,
        lambda x: pm.Poisson.dist(pt.exp(2 + x[0])),
        pm.Normal.dist(0, 0.7),
    )
    y = ssm.simulate(30, random_seed=0)["observed"].values[0]
    ours = ADF.smooth(ssm, y, draws=20_000, random_seed=0)
    exact = nlf.Quadrature().smooth(ssm, y, draws=20_000, random_seed=0)
    assert_allclose(ours["state_mean"], exact["state_mean"], atol=0.02)
    assert_allclose(ours["state_cov"], exact["state_cov"], rtol=0.15)
    assert_allclose(ours["states"].var("draw"), ours["state_cov"][..., 0], rtol=0.04)
    assert_allclose(*(r["states"].diff("time").var("draw") for r in (ours, exact)), rtol=0.15)


def test_a_failure_is_named_and_voids_what_follows():
    ssm = nlf.StateSpace(
        lambda x, w: x + w, lambda x, u: pm.Poisson.dist(u[0] * pt.exp(x[0])), pm.Normal.dist(0, 1)
    )
    with pytest.warns(UserWarning, match="failed at label 1"):
        result = ADF.filter(ssm, [1, 2, 3], inputs=[1.0, -1.0, 1.0])
    assert np.isfinite(result["state_mean"][:, 0]).values.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("observation", "nodes", "reason"),
    [
        (lambda x: x[0], None, "no noise"),
        (lambda x: pm.Uniform.dist(x[0] - 1, x[0] + 1), None, "bound.*moves with the state"),
        (lambda x: pm.Normal.dist(pt.exp(x).sum(), 1), None, "reads 11 combinations.*CDKF"),
        (lambda x: pm.Normal.dist(x[0] * x[1], pt.exp(x[2])), 50, "reads 3.*fewer nodes="),
    ],
)
def test_other_models_are_refused_with_the_reason(observation, nodes, reason):
    ssm = nlf.StateSpace(lambda x, w: x + w, observation, pm.Normal.dist(np.zeros(11), 1))
    with pytest.raises(nlf.UnsupportedModelError, match=reason):
        nlf.AssumedDensity(nodes).loglik(ssm, [0.1, 0.2])


def test_warns_of_a_jump_and_of_a_state_that_it_cannot_learn():
    with pytest.warns(nlf.ApproximationWarning, match="switches with the state"):
        ADF.loglik(model(lambda a, b, p: pm.Normal.dist(0, pt.switch(a > 0, 1, 2))), [0.1])
    with pytest.warns(nlf.ApproximationWarning, match="blind to h_trend,"):
        ADF.loglik(nlf.models.ucsv(0.2, 0.2), [0.1, 0.2])


@pytest.mark.parametrize("nodes", [2, 2.5, True, 201])
def test_bad_settings_are_refused(nodes):
    with pytest.raises(ValueError, match="nodes must"):
        nlf.AssumedDensity(nodes)


def test_gradient_in_the_data_and_the_inputs():
    def total(p):
        ssm = nlf.StateSpace(
            lambda x, w, u: 0.8 * x + u[0] + 0.3 * w,
            lambda x, u: pm.StudentT.dist(4, mu=u[0] * x[0] + x[1], sigma=0.5),
            pm.Normal.dist([0, 0], 1),
        )
        t = np.arange(6.0)
        return ADF.loglik(ssm, np.sin(t) - p[0] * t, inputs=np.cos(t) * p[1]).sum()

    check_data_gradient(total, [0.2, 0.7])


def test_resuming_equals_filtering_everything():
    check_resuming(ADF, model(mixed), sample(mixed))


def test_quantiles_are_those_of_the_mixture_over_the_prediction():
    y = sample(correlated)
    ours, exact = (f.filter(model(correlated), y, levels=[0.01]) for f in (ADF, nlf.Kalman()))
    assert_allclose(ours["predicted_quantile"], exact["predicted_quantile"], atol=1e-5)
    result = ADF.filter(model(lambda a, b, p: pm.StudentT.dist(4, mu=a)), y[:, 0], levels=[0.01])
    sd = np.sqrt(result["predicted_state_cov"].values @ LEVEL @ LEVEL)
    gaps = (
        result["predicted_quantile"].values.ravel() - result["predicted_state_mean"].values @ LEVEL
    )
    z = np.linspace(-9, 9, 1001)
    below = np.trapezoid(stats.norm.pdf(z) * stats.t.cdf(gaps[:, None] - sd[:, None] * z, 4), z)
    assert_allclose(below, 0.01, rtol=1e-5)
