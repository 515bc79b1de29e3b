from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from tests.inference import cases
from tests.inference.cases import noisy_ar, noisy_ar_data
from tests.support import sp500


def test_rows_are_the_fits_under_each_filter():
    y, filters = (
        sp500("1987", "1987"),
        [nlf.MixtureGaussian(adaptive=False), nlf.Kalman(), nlf.Particle()],
    )
    with cases.volatility(y) as model:
        before = dict(model.named_vars), nlf.fit_map().loglik
        result = nlf.compare_filters(
            filters, method="map", exact=nlf.Quadrature(), posterior_draws=50, random_seed=0
        )
        assert (dict(model.named_vars), nlf.fit_map().loglik) == before
    direct = nlf.fit_map(model=cases.volatility(y, filters[0]))
    row = result.table.loc[str(filters[0])]
    assert row["loglik"] == pytest.approx(direct.loglik) != before[1]
    assert (row["sigma"], row["rho_se"]) == pytest.approx(
        (direct.params["sigma"], direct.se["rho"])
    )
    assert row["pareto_k"] == result.corrections[str(filters[0])].pareto_k
    assert result.table["converged"].tolist() == [True, False, False]
    assert "Filters that can" in result.table.loc["Kalman()", "reason"]
    assert "no gradient" in repr(result) and "<table" in result._repr_html_()
    (curve,) = result.plot(var_names="phi").axes[0].lines
    assert curve.get_xdata()[curve.get_ydata().argmax()] == pytest.approx(row["phi"])


def test_nuts_on_an_observed_variable(interpreted):
    y = noisy_ar_data(30)
    with pm.Model():
        ssm = noisy_ar(pm.Normal("mean", 0, 2, initval=1.0))
        cases.FAST.observe("y", ssm, y)
        options = {"draws": 300, "tune": 100, "chains": 2, "cores": 1, "nuts_sampler": "pymc"}
        result = nlf.compare_filters({"exact": nlf.Kalman()}, random_seed=0, **options)
    row, posterior = result.table.loc["exact"], cases.posterior_of_mean(y)
    assert row["mean"] == pytest.approx(
        posterior.mean(), abs=4 * posterior.std() / row["ess"] ** 0.5
    )
    assert row["mean_se"] == pytest.approx(posterior.std(), rel=0.2)
    assert row["converged"] and row["divergences"] == 0 and row["r_hat"] < 1.05
    assert row["ess_per_second"] == row["ess"] / row["seconds"]
    assert_allclose(result.fits["exact"]["observed_data"]["y"], y)
    (curve,) = result.plot().axes[0].lines
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(1, abs=0.02)


def test_only_the_named_term_changes():
    y, z, crude = (
        noisy_ar_data(30),
        noisy_ar_data(40, 1),
        nlf.MixtureGaussian(1, nodes=4, adaptive=False),
    )

    def two_terms(second):
        with cases.unknown_mean(y, crude) as model:
            pm.Potential("z", second.loglik(noisy_ar(model["mean"]), z))
        return model

    with ThreadPoolExecutor(2) as pool, two_terms(crude):
        filters = [nlf.Kalman(), crude]
        result = nlf.compare_filters(filters, method="qml", term="z", executor=pool, cov="opg")
    for filter, (_, row) in zip(filters, result.table.iterrows()):
        direct = nlf.fit_qml(cov="opg", model=two_terms(filter))
        assert (row["loglik"], row["mean_se"]) == pytest.approx((direct.loglik, direct.se["mean"]))


def test_bad_requests():
    with cases.volatility([0.3, -1.2, 0.8]):
        with pytest.raises(ValueError, match="method must be"):
            nlf.compare_filters([cases.FAST], method="advi")
        with pytest.raises(TypeError, match="list or dict of filters"):
            nlf.compare_filters([nlf.Quadrature])
        with pytest.raises(ValueError, match="cov must be"):
            nlf.compare_filters([cases.FAST], method="qml", cov="robust")
        with pytest.raises(nlf.UnsupportedModelError):
            nlf.compare_filters([cases.FAST], exact=nlf.Kalman())
        with pytest.raises(ValueError, match="posterior_draws must be"):
            nlf.compare_filters([cases.FAST], method="map", exact=cases.FAST, posterior_draws=10)
