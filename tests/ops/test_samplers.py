"""The Op under every sampler and optimiser, against a posterior that is known exactly."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_nlfilter as nlf
from tests.support import finite_differences, objective, sp500, terms

FILTER = nlf.MixtureGaussian(1)
Y = np.random.default_rng(0).normal(1.5, 3, 40)
LAGS = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
PRECISION = np.linalg.inv(0.5**LAGS / 0.75 + 9 * np.eye(40))
VARIANCE = 1 / (1 + PRECISION.sum())
MEAN = VARIANCE * (PRECISION @ Y).sum()


def level_model(level):
    return nlf.StateSpace(
        lambda x, w: 0.5 * x + w,
        lambda x: pm.Normal.dist(level + x[0], 3),
        pm.Normal.dist(0, 0.75**-0.5),
    )


def gaussian_posterior():
    with pm.Model() as model:
        pm.Potential("y", FILTER.loglik(level_model(pm.Normal("level")), Y))
    return model


def check_draws(idata):
    draws = idata["posterior"]["level"].values
    assert draws.mean() == pytest.approx(MEAN, abs=0.15 * VARIANCE**0.5)
    assert draws.var() == pytest.approx(VARIANCE, rel=0.2)


@pytest.mark.parametrize(
    "options",
    [
        {"nuts_sampler": "pymc", "cores": 2, "mp_ctx": "fork"},
        {"nuts_sampler": "pymc", "cores": 2, "mp_ctx": "spawn"},
        {"nuts_sampler": "nutpie", "cores": 2},
        {"nuts_sampler": "numpyro"},
        {"nuts_sampler": "blackjax"},
    ],
    ids=lambda options: options.get("mp_ctx", options["nuts_sampler"]),
)
def test_nuts(options):
    settings = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    idata = pm.sample(1000, tune=200, chains=2, model=gaussian_posterior(), **settings, **options)
    check_draws(idata)
    assert not idata["sample_stats"]["diverging"].any()


def test_smc():
    with gaussian_posterior():
        check_draws(pm.sample_smc(800, chains=1, cores=1, random_seed=1, progressbar=False))


def test_advi():
    with gaussian_posterior():
        optimizer = pm.adam(learning_rate=0.005)
        fit = pm.fit(3000, obj_optimizer=optimizer, random_seed=1, progressbar=False)
    assert fit.mean.eval() == pytest.approx(MEAN, abs=0.1)
    assert fit.std.eval() == pytest.approx(VARIANCE**0.5, rel=0.15)


@pytest.mark.filterwarnings("ignore:`find_MAP` will")
def test_find_map():
    with gaussian_posterior():
        if pm.__version__.startswith("5"):
            found = [pm.find_MAP(progressbar=False)["level"]]
        else:
            found = []
            for method, option in [("trust-exact", "use_hess"), ("trust-ncg", "use_hessp")]:
                result = pm.find_MAP(
                    method, compute_hessian=True, progressbar=False, **{option: True}
                )
                found.append(result["level"])
        curvature = pm.find_hessian({"level": np.array(MEAN)}, negate_output=False)
    np.testing.assert_allclose(found, MEAN, atol=1e-4)
    np.testing.assert_allclose(curvature, -1 / VARIANCE, rtol=1e-6)


def volatility(p):
    return nlf.models.stochastic_volatility(p[0], p[1], p[2], p[3])


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_second_derivatives_on_each_back_end(mode):
    p, y, point = pt.tensor("p", shape=(4,)), sp500()[:50], np.array([0, 0.9, 0.3, -0.4])
    direction = np.array([1, -0.2, 0.5, 0.3])
    # The square makes the terms' cotangents depend on the parameters too.
    gradient = pt.grad((FILTER.loglik(volatility(p), y) ** 2).sum(), p)
    function = pytensor.function([p], [gradient, pt.grad(gradient @ direction, p)], mode=mode)
    expected = finite_differences(lambda q: function(q)[0] @ direction, point)
    np.testing.assert_allclose(function(point)[1], expected, rtol=1e-5)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_set_data_takes_effect_and_is_checked(mode):
    with pm.Model() as model:
        pm.Potential("y", FILTER.loglik(level_model(pm.Normal("level")), pm.Data("data", Y)))
        logp = model.compile_fn(model.potentiallogp, mode=mode)
        shorter = np.r_[Y[:10], np.nan, 2.0]
        for y in (Y, shorter):
            pm.set_data({"data": y})
            assert logp({"level": 0.3}) == pytest.approx(terms(FILTER, level_model(0.3), y).sum())
        with pytest.raises(nlf.DataError, match="infinite at label 1"):
            pm.set_data({"data": [1, np.inf]})
    copy = pickle.loads(cloudpickle.dumps(model))
    assert copy.compile_logp(mode="FAST_COMPILE")({"level": 0.3}) == pytest.approx(
        logp({"level": 0.3}) + stats.norm.logpdf(0.3)
    )


def test_terms_models_and_threads_do_not_disturb_each_other():
    cases = [(FILTER, sp500()[:400]), (FILTER, sp500()[400:900]), (nlf.Quadrature(), sp500()[:90])]
    points = np.array([0, 0.9, 0.3, -0.4]) + np.linspace(0, 0.05, 30)[:, None]

    def run(function):
        return [np.hstack(function(point)) for point in points]

    functions = [objective(filter, volatility, 4, y) for filter, y in 2 * cases]
    alone = list(map(run, functions))
    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_array_equal(list(pool.map(run, functions)), alone)
    p = pt.tensor("p", shape=(4,))
    total = sum(filter.loglik(volatility(p), y).sum() for filter, y in cases)
    together = pytensor.function([p], [total, pt.grad(total, p)], mode="NUMBA")
    np.testing.assert_allclose(run(together), np.sum(alone[:3], axis=0), rtol=1e-9)


def test_the_posterior_of_the_sp500():
    with pm.Model():
        mu, phi = pm.Normal("mu", 0, 2), pm.Beta("phi", 20, 1.5)
        sigma, rho = pm.HalfNormal("sigma", 0.5), pm.Uniform("rho", -1, 1)
        ssm = nlf.models.stochastic_volatility(mu, phi, sigma, rho)
        pm.Potential("returns", nlf.MixtureGaussian().loglik(ssm, sp500()))
        idata = pm.sample(
            500, tune=300, chains=2, nuts_sampler="nutpie", random_seed=1, progressbar=False
        )
    assert not idata["sample_stats"]["diverging"].any()
    exact = {
        "mu": (-0.087, 0.117),
        "phi": (0.9803, 0.0039),
        "sigma": (0.167, 0.016),
        "rho": (-0.662, 0.045),
    }
    for name, (mean, sd) in exact.items():
        assert idata["posterior"][name].mean() == pytest.approx(mean, abs=0.2 * sd)
        assert idata["posterior"][name].std() == pytest.approx(sd, rel=0.15)
