import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_nlfilter as nlf
from tests.support import terms

FILTER = nlf.MixtureGaussian(1)
SOUND = {
    "transition": lambda x, w: 0.5 * x + w,
    "observation": lambda x: pm.Normal.dist(x[0], 2),
    "initial": pm.Normal.dist(),
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": lambda x, w: pt.stack([x[0], w[0]])}, r"vector of the 1 states.*\(2,\)"),
        ({"transition": lambda x, w: x[3] + w}, "transition.*(length 1|out of)"),
        ({"transition": lambda x, w: np.eye(2) @ x + w}, "transition"),
        ({"transition": lambda x: x}, r"form transition\(x, w\)"),
        ({"transition": lambda x, w, z: x}, "may also name u"),
        ({"transition": lambda x, w: None}, "return statement"),
        ({"transition": lambda x, w: x + pm.Normal.dist()}, "its own random numbers"),
        (
            {"transition": lambda x, w: x + np.random.default_rng().normal()},
            "its own random numbers",
        ),
        ({"transition": lambda x, w: x + w if x[0] > 0 else w}, "Python `if`.*pt.switch"),
        ({"transition": lambda x, w: x + w if x[0] else w}, "Python `if`.*pt.switch"),
        ({"transition": lambda x, w: pt.sort(x) + w}, "Sort"),
        ({"observation": lambda x: x[0] + pm.Normal.dist()}, "its own random numbers"),
        ({"observation": lambda x: pm.Normal.dist(x[0], shape=(2, 2))}, "scalar or a vector"),
        ({"observation": lambda x: pm.Normal.dist(x[0]), "observed": 2}, "1 series.*has 2"),
        ({"observation": lambda x: pm.Normal("y", x[0])}, "creates the PyMC variable 'y'"),
        ({"initial": pm.Laplace.dist(0, 1)}, "not Laplace"),
        ({"initial": pm.Normal.dist(np.zeros(2)), "states": 3}, "2 states.*has 3"),
        ({"states": ["a", "a"]}, "distinct names"),
        ({"shock_dist": pm.Laplace.dist(0, 1)}, "variance 1"),
    ],
)
def test_mistakes_are_explained_when_the_term_is_built(change, message):
    with pytest.raises(nlf.ModelError, match=message):
        FILTER.loglik(nlf.StateSpace(**SOUND | change), np.ones((3, change.get("observed", 1))))


def test_a_stationary_start_must_exist():
    for phi in (1, 1.2):
        with pytest.raises(nlf.ModelError, match="initial="):
            FILTER.loglik(nlf.models.stochastic_volatility(0, phi, 0.2), [1.0])


def test_at_names_what_is_missing():
    with pm.Model():
        ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), pm.Beta("phi", 2, 2), 0.2)
    with pytest.raises(nlf.ModelError, match="no value for phi"):
        FILTER.filter(ssm, [1.0], at={"mu": 0})
    with pytest.raises(nlf.ModelError, match="shape"):
        FILTER.filter(ssm, [1.0], at={"mu": [0, 1], "phi": 0.5})


def test_parameters_may_pass_through_any_pytensor_operation():
    with pm.Model():
        a = pm.Normal("a", shape=(2, 2))
        ssm = nlf.models.stochastic_volatility(pt.linalg.eigh(a @ a.T)[0][1], 0.9, 0.2)
    result = FILTER.filter(ssm, [1.0], at={"a": [[2, 0], [0, 1]]})
    assert result["predicted_state_mean"].item() == pytest.approx(4)


def test_a_model_variable_is_a_parameter_even_where_it_is_the_mean():
    with pm.Model():
        mean = pm.Normal("mean", shape=2)
        ssm = nlf.StateSpace(lambda x, w: w, lambda x: pm.Normal.dist(mean, 1), pm.Normal.dist())
    result = FILTER.filter(ssm, [[0.0, 1.0]], at={"mean": [1, 3]})
    assert result["loglik"].item() == pytest.approx(stats.norm.logpdf([1, 2]).sum())


def test_simulation_takes_shocks_inputs_and_the_last_observation():
    ssm = nlf.StateSpace(
        lambda x, w, u, y_prev: x + u[0] * w + y_prev, lambda x: 2 * x, pm.Normal.dist(1, 0)
    )
    result = ssm.simulate(3, shocks=[[np.nan], [1], [2]], inputs=[0, 10, 100])
    np.testing.assert_array_equal(result["states"].values.ravel(), [1, 13, 239])
    np.testing.assert_array_equal(result["observed"], 2 * result["states"].values)


def test_simulation_draws_from_shock_dist_and_a_singular_start():
    ssm = nlf.StateSpace(
        lambda x, w: w,
        lambda x: x[0],
        pm.MvNormal.dist([0, 1], [[1, 2], [2, 4]]),
        shock_dist=pm.Laplace.dist(0, 0.5**0.5),
    )
    states = ssm.simulate(2, draws=20_000, random_seed=0)["states"].values
    np.testing.assert_allclose(states[:, 0, 1], 1 + 2 * states[:, 0, 0], atol=1e-12)
    assert stats.kstest(states[:, 1, 1], stats.laplace(0, 0.5**0.5).cdf).pvalue > 0.01


def test_simulated_returns_have_the_moments_of_equation_19():
    a0, a1, phi, nu, skew = 0.2, 0.5, 0.5, 14, -0.9
    delta = skew / np.hypot(1, skew)
    c = delta * np.sqrt(nu / np.pi) * special.gamma((nu - 1) / 2) / special.gamma(nu / 2)
    scale = (nu / (nu - 2) - c**2) ** -0.5
    third = scale**3 * c * (nu * (3 - delta**2) / (nu - 3) - 3 * nu / (nu - 2) + 2 * c**2)
    fourth = 3 * nu**2 / (nu - 2) / (nu - 4) - 4 * c**2 * (3 - delta**2) * nu / (nu - 3)
    fourth = scale**4 * (fourth + 6 * c**2 * nu / (nu - 2) - 3 * c**4)
    ssm = nlf.models.stochastic_volatility(a0, phi, a1 * np.sqrt(1 - phi**2), 0, nu, skew)
    y = ssm.simulate(3, draws=500_000, random_seed=3)["observed"].values[:, -1, 0]
    for r, moment in enumerate([0, 1, third, fourth], 1):
        expected = np.exp(r * a0 / 2 + (r * a1) ** 2 / 8) * moment
        assert (y**r).mean() == pytest.approx(expected, abs=3.5 * stats.sem(y**r))


def test_after_a_missing_return_the_shock_has_its_full_variance():
    ssm = nlf.models.stochastic_volatility(0, 0.8, 0.3, -0.9)
    result = nlf.Quadrature().filter(ssm, [np.nan, np.nan, 1.0])
    np.testing.assert_allclose(result["predicted_state_cov"].values.ravel(), 0.09 / 0.36)
    assert terms(FILTER, ssm, [np.nan, np.nan, 1.0])[2] == pytest.approx(
        terms(FILTER, ssm, [1.0])[0]
    )


@pytest.mark.parametrize(
    ("a1", "phi", "nu", "errors"),
    [(0.45, 0.975, None, [0.7087, 0.6873, 0.6114]), (0.5, 0.98, 11, [0.6851, 0.6650, 0.5940])],
)
def test_filtered_states_have_the_errors_of_table_1(a1, phi, nu, errors):
    for rho, expected in zip([0, -0.3, -0.6], errors):
        ssm = nlf.models.stochastic_volatility(0, phi, a1 * np.sqrt(1 - phi**2), rho, nu)
        paths = ssm.simulate(1000, draws=60, random_seed=4)
        means = [FILTER.filter(ssm, y)["state_mean"] for y in paths["observed"].values]
        squares = (((paths["states"].values - means) / a1) ** 2).mean(axis=(1, 2))
        assert squares.mean() == pytest.approx(expected**2, abs=3 * stats.sem(squares))


@pytest.mark.parametrize("initial", [pm.Normal.dist(1, 2), pm.MvNormal.dist([1], cov=[[4]])])
def test_a_start_of_one_element_serves_every_state(initial):
    generic = nlf.StateSpace(**SOUND | {"initial": initial, "states": 2})
    ready_made = nlf.models.risk_return(1, 1, np.eye(2), [1, 1], initial=initial)
    for ssm in generic, ready_made:
        first = ssm.simulate(1, draws=5000, random_seed=0)["states"].values[:, 0, :2]
        np.testing.assert_allclose(first.mean(axis=0), 1, atol=0.15)
        np.testing.assert_allclose(np.cov(first.T), 4 * np.eye(2), atol=0.4)


def test_ready_made_models_name_a_parameter_that_is_not_a_scalar():
    with pytest.raises(nlf.ModelError, match="phi must be a scalar"):
        nlf.models.stochastic_volatility(0, [0.9, 0.8], 0.2)
    with pytest.raises(nlf.ModelError, match="sigma_trend must be a scalar"):
        nlf.models.ucsv(0.2, [0.1, 0.2])
