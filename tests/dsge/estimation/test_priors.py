import math
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import scipy.integrate
import scipy.stats
from pymc.distributions.shape_utils import change_dist_size

from pymc_nlfilter import ModelError
from pymc_nlfilter.dsge.estimation.priors import priors
from pymc_nlfilter.dsge.reader import parse_specification, read_specification
from tests.support import PLAIN, evaluate

MODELS = Path(__file__).parents[3] / "examples" / "models"
HEAD = """
var y; varexo e u; parameters a; varobs y;
model; y = a*y(-1) + e + u; end;
"""


def prior_of(line, before=""):
    with pm.Model():
        text = f"{HEAD}{before}\nestimated_params; {line}; end;"
        (variable,) = priors(parse_specification(text)).values()
    return variable


def logp(variable, values):
    return evaluate(pm.logp(variable, np.asarray(values, dtype=float)))


def start_of(variable):
    return float(evaluate(pm.distributions.distribution.support_point(variable)))


@pytest.mark.parametrize(("factor", "dynare"), [(1, 18.229302510087457), (0.97, 19.33699599170333)])
def test_log_prior_matches_dynare(factor, dynare):
    specification = read_specification(MODELS / "nk_small.mod")
    values = dict(zip(specification.parameters, factor * specification.values))
    with pm.Model():
        variables = priors(specification)
    total = evaluate(sum(pm.logp(variable, values[name]) for name, variable in variables.items()))
    assert total == pytest.approx(dynare, abs=1e-10)


@pytest.mark.parametrize(
    ("shape", "mean", "sd", "extra", "support"),
    [
        ("normal_pdf", -0.3, 0.2, "", (-4, 4)),
        ("beta_pdf", 0.7, 0.1, "", (0, 1)),
        ("BETA_PDF", 0.2, 0.3, ", -1, 2", (-1, 2)),
        ("gamma_pdf", 2, 0.5, "", (0, 15)),
        ("gamma_pdf", 2, 0.3, ", 1, , 0.4", (1, 12)),
        ("inv_gamma_pdf", 0.5, 0.1, "", (0, 20)),
        ("inv_gamma1_pdf", 1.5, 0.1, ", 1", (1, 21)),
        ("inv_gamma2_pdf", 0.5, 0.1, "", (0, 20)),
        ("inv_gamma2_pdf", 1.5, 0.1, ", 1", (1, 21)),
        ("weibull_pdf", 1, 0.3, "", (0, 6)),
        ("weibull_pdf", 3, 0.3, ", 2", (2, 8)),
        ("uniform_pdf", 1, 0.5, "", (1 - 0.75**0.5, 1 + 0.75**0.5)),
    ],
)
def test_each_family_has_the_stated_moments(shape, mean, sd, extra, support):
    variable = prior_of(f"a, {shape}, {mean}, {sd}{extra}")
    x = np.linspace(*support, 40_001)
    x[[0, -1]] += 1e-12, -1e-12
    density = np.exp(logp(variable, x))
    moments = [scipy.integrate.simpson(density * (x - mean) ** k, x=x) for k in range(3)]
    np.testing.assert_allclose(moments, [1, 0, sd**2], atol=1e-8)


def test_an_inverse_gamma_may_have_infinite_variance():
    x = np.array([0.05, 0.1, 3.0])
    of_square = scipy.stats.invgamma(1, scale=0.1**2 / math.pi).logpdf(x**2) + np.log(2 * x)
    np.testing.assert_allclose(logp(prior_of("a, inv_gamma1_pdf, 0.1, inf"), x), of_square)
    of_itself = scipy.stats.invgamma(2, scale=0.1).logpdf(x)
    np.testing.assert_allclose(logp(prior_of("a, inv_gamma2_pdf, 0.1, Inf"), x), of_itself)


def test_bounds_cut_the_density_without_renormalising_it():
    variable = prior_of("a, 0.5, 0.4, 1.1, normal_pdf, 0, 1")
    expected = [-np.inf, scipy.stats.norm.logpdf(0.6), -np.inf]
    np.testing.assert_allclose(logp(variable, [0.39, 0.6, 1.11]), expected)


@pytest.mark.parametrize("bounds", [(0.2, 0.6), (0.85, 0.95)])
@pytest.mark.parametrize(
    "shape", ["normal", "beta", "gamma", "inv_gamma1", "inv_gamma2", "weibull", "uniform"]
)
def test_draws_follow_the_density_between_the_bounds(shape, bounds):
    sd = 0.3 if shape == "uniform" else 0.1
    variable = prior_of(f"a, , {bounds[0]}, {bounds[1]}, {shape}_pdf, 0.5, {sd}")
    x = np.linspace(*bounds, 2001)[1:-1]
    cdf = np.cumsum(np.exp(logp(variable, x)))
    draws = pm.draw(change_dist_size(variable, (2000,)), random_seed=1, mode=PLAIN)
    assert scipy.stats.kstest(draws, lambda v: np.interp(v, x, cdf / cdf[-1])).pvalue > 0.01


def test_an_improper_prior_cannot_be_drawn_from():
    with pytest.raises(AssertionError, match="no prior and an open bound"):
        pm.draw(prior_of("a, 0.5"), mode=PLAIN)


@pytest.mark.parametrize(
    ("line", "name", "inside", "outside", "height"),
    [
        ("a, uniform_pdf, , , -1, 3", "a", 2.9, 3.1, 0.25),
        ("a, , , , uniform_pdf, 1, -1, -1, 3", "a", -0.9, -1.1, 0.25),
        ("a, 0.5, 0, 2", "a", 1.9, -0.1, 0.5),
        ("a, 3, 2, inf", "a", 1e6, 1.9, 1),
        ("stderr y, 0.1", "stderr_y", 50, -0.1, 1),
        ("corr u, e, 0.1", "corr_e_u", -0.9, 1.1, 0.5),
    ],
)
def test_flat_priors(line, name, inside, outside, height):
    variable = prior_of(line)
    assert variable.name == name
    np.testing.assert_allclose(np.exp(logp(variable, [inside, outside])), [height, 0])


@pytest.mark.parametrize(
    ("line", "before", "start"),
    [
        ("a, 0.3, beta_pdf, 0.6, 0.1", "a = 0.9;", 0.3),
        ("a, beta_pdf, 0.6, 0.1", "a = 0.9;", 0.9),
        ("a, beta_pdf, 0.6, 0.1", "a = 1;", 0.6),
        ("a, beta_pdf, 0.6, 0.1", "", 0.6),
        ("a, 0.3, beta_pdf, 0.6, 0.1; end; estimated_params_init; a, 0.2", "", 0.2),
        ("a", "a = -4;", -4),
        ("a, 0, 0, 1", "", 0.0005),
        ("a, , 2, 4", "", 3),
    ],
)
def test_starting_values(line, before, start):
    assert start_of(prior_of(line, before)) == pytest.approx(start)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a, beta_pdf, 0.9, 0.4", "must be below 0.3"),
        ("a, beta_pdf, 1.5, 0.1", "mean must lie between"),
        ("a, gamma_pdf, 1, 0.1, 2", "mean must be above"),
        ("a, gamma_pdf, 1, inf", "only an inverse gamma"),
        ("a, normal_pdf, 1, 0", "positive standard deviation"),
        ("a, uniform_pdf, , , 2, 1", "ascending"),
        ("a, inv_gamma_pdf, 1, 1e-9", "too far"),
        ("a, 2, beta_pdf, 0.5, 0.1", "starts at 2"),
        ("a, , 2, 3, beta_pdf, 0.5, 0.1", "no room"),
    ],
)
def test_impossible_priors_are_refused_with_their_line(line, message):
    with pytest.raises(ModelError, match=f"<string>:5: .*{message}"):
        prior_of(line)


def test_priors_need_a_block_and_a_model():
    with pm.Model(), pytest.raises(ModelError, match="no `estimated_params`"):
        priors(parse_specification(HEAD))
    with pytest.raises(TypeError, match="inside `with pm"):
        priors(read_specification(MODELS / "growth.mod"))


def test_the_model_starts_at_the_file_and_survives_pickling_and_rewriting():
    lines = "a, 0.7, 0.1, 0.9, beta_pdf, 0.5, 0.2; stderr e, 0.3, gamma_pdf, 1, 0.5"
    with pm.Model() as model:
        priors(parse_specification(f"{HEAD} estimated_params; {lines}; end;"))
    model = pm.do(cloudpickle.loads(cloudpickle.dumps(model)), {"stderr_e": 1.0})
    assert model.initial_point() == {"a_interval__": pytest.approx(math.log(0.6 / 0.2))}
    assert "a ~ Beta" in model.str_repr()
