"""Responses, shares and histories, against Dynare, closed forms and brute force."""

import functools
import json

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from tests.analysis import dynare
from tests.dsge.answers import data, model

KALMAN, SHOWN = nlf.Kalman(), {"state": dynare.VARIABLES}


@functools.cache
def medium():
    answers = json.loads(dynare.ANSWERS.read_text())
    nk = nlf.dsge.read_mod(dynare.MODELS / "medium_nk.mod")
    sds = {f"stderr_{name}": sd for name, sd in zip(nk.shocks, answers["stderr"])}
    y = pd.read_csv(dynare.MODELS / "medium_nk_data.csv", index_col=0)
    return nk.state_space(params=answers["params"] | sds), y, answers


def test_dynare_s_responses_and_shares():
    ssm, _, answers = medium()
    responses = nlf.impulse_responses(ssm, 12).sel(SHOWN)[0].transpose("shock", "state", "time")
    assert_allclose(responses, answers["responses"], atol=1e-8)
    shares = nlf.variance_decomposition(ssm).sel(SHOWN)[0].transpose("state", ...)
    assert_allclose(shares[:, :3], answers["finite_shares"], atol=1e-8)
    assert_allclose(shares.sel(horizon=np.inf), answers["infinite_shares"], atol=1e-8)


def test_dynare_s_history_and_its_groups():
    ssm, y, answers = medium()
    parts = nlf.shock_decomposition(KALMAN, ssm, y)
    found = parts.sel(SHOWN).isel(time=dynare.PERIODS).transpose("state", "source", "time")
    assert_allclose(found, answers["history"], atol=1e-8)
    total = parts.sum("source") + parts["steady_state"]
    assert_allclose(total.sel(state=list(y)), y, atol=1e-8)
    prices = ["e_cost", "e_wage"]
    grouped = nlf.shock_decomposition(KALMAN, ssm, y, groups={"prices": prices})
    assert grouped["source"].size == 7
    assert_allclose(
        grouped.sel(source="prices"), parts.sel(source=prices).sum("source"), atol=1e-12
    )


def test_dynare_s_conditional_forecast():
    ssm, y, answers = medium()
    result = KALMAN.forecast(ssm, y, 8, conditions=dynare.CONDITIONS, using=dynare.USING, draws=5)
    assert_allclose(result["state_mean"].sel(SHOWN).T, answers["forecast"], atol=1e-8)
    for name, path in dynare.CONDITIONS.items():
        assert_allclose(result["states"].sel(state=name)[:, :4], np.tile(path, (5, 1)))


def test_a_posterior_gives_each_draw_its_own_answer():
    with pm.Model():
        ssm = nlf.LinearQuadratic([[pm.Beta("phi", 2, 2), 1], [0, 0.5]], [1, 4], [1, 0], 1)
    phi, y = np.array([0.2, 0.9]), [0.3, -1.2, 0.8]
    at = xr.Dataset({"phi": (("chain", "draw"), phi[None])})
    responses = nlf.impulse_responses(ssm, 3, at=at, size=-2).sel(state="x0")
    assert_allclose(responses.sel(shock="w1", time=2), -4 * (phi + 0.5))
    # The second shock passes through two autoregressions.
    second = 4 * (1 + 0.5 * phi) / (1 - 0.5 * phi) / 0.75
    shares = nlf.variance_decomposition(ssm, np.inf, at=at).sel(state="x0", shock="w0")
    assert_allclose(shares[:, 0], 1 / (1 + second))
    each = [nlf.shock_decomposition(KALMAN, ssm, y, at={"phi": value}) for value in phi]
    assert_allclose(nlf.shock_decomposition(KALMAN, ssm, y, at=at), (each[0] + each[1]) / 2)


def test_unit_roots_have_no_unconditional_share_but_their_differences_do():
    ssm = nlf.StateSpace(
        lambda x, w: pt.stack([x[0] + x[2] + w[0], x[0], 0.6 * x[2] + w[1], x[0] - x[1], x[4]]),
        lambda x: pm.Normal.dist(x[0], 1),
        pm.Normal.dist(),
        states=["level", "lagged", "slope", "growth", "constant"],
        shocks=2,
    )
    shares = nlf.variance_decomposition(ssm, [2, np.inf])[0].sel(shock="w0")
    assert_allclose(shares[0], [2 / 3, 1, 0, 1, np.nan])
    assert_allclose(shares[1], [np.nan, np.nan, 0, 1 / (1 + 1 / 0.64), np.nan], atol=1e-12)


def test_correlated_shocks_are_ordered_for_shares_and_kept_for_history():
    pair = nlf.dsge.parse_mod(
        "var a b; varexo u v; model; a = u; b = 0.5*b(-1) + v; end; varobs a b;"
        "shocks; var u; stderr 1; var v; stderr 2; corr u, v = 0.6; end;"
    ).state_space()
    assert_allclose(nlf.variance_decomposition(pair, 1).sel(state="b").squeeze(), [0.36, 0.64])
    y = np.array([[1.0, 2], [-1, 3]])
    assert_allclose(
        nlf.shock_decomposition(KALMAN, pair, y).sel(state="b", source="u"), 0, atol=1e-12
    )
    moved = KALMAN.forecast(pair, y, 1, conditions={"a": [5]}, using="u", draws=1)
    assert moved["state_mean"].sel(state="b").item() == pytest.approx(1.5)


def product(x, w):
    return pt.stack([0.5 * x[0] + w[0], x[0] ** 2 + x[0] * w[1]])


SQUARED = nlf.StateSpace(product, lambda x: pm.Normal.dist(x, 0.5), pm.Normal.dist([0, 0], 1))


def test_generalised_responses_depend_on_the_size_and_the_start():
    for start, level in (("steady_state", 0), ({"x0": 2}, 1)):
        found = nlf.impulse_responses(SQUARED, 2, size=-3, start=start, paths=40_000)[0]
        assert found.sel(shock="w0", state="x1")[1] == pytest.approx(9 - 6 * level, abs=0.15)
        assert found.sel(shock="w1", state="x1")[0] == pytest.approx(-6 * level)


def test_nonlinear_shares_are_total_effects():
    """With x0 of variance v, they are var(x0^2) + v for its shock, and v for the other."""
    shares = nlf.variance_decomposition(SQUARED, [np.inf]).sel(state="x1").squeeze()
    v = 4 / 3
    assert_allclose(shares, np.array([2 * v * v + v, v]) / (2 * v * v + 2 * v), atol=0.01)


def test_leverage_makes_the_return_s_noise_a_source():
    ssm = nlf.models.stochastic_volatility(0, 0.9, 0.3, -0.6)
    shares = nlf.variance_decomposition(ssm, [30], paths=4000).squeeze()
    assert shares.sel(shock="observation") == pytest.approx(0.36, abs=0.03)
    assert_allclose(nlf.impulse_responses(ssm, 3).values.ravel(), 0.24 * 0.9 ** np.arange(3))


def test_second_order_responses_are_the_solution_s_and_agree_with_simulation():
    nk = model("nk_small")
    ssm, solution = nk.state_space(order=2), nk.solve(order=2)
    exact = nlf.impulse_responses(ssm, 6, size=-8).sel(shock="e_R", state="infl_obs")[0]
    assert_allclose(exact, solution.impulse_responses(6, size=-8)["e_R"]["infl_obs"], rtol=1e-10)
    start = {"R": solution.steady_state["R"]}
    simulated = nlf.impulse_responses(ssm, 6, size=-8, start=start, paths=20_000)
    assert_allclose(simulated.sel(shock="e_R", state="infl_obs")[0], exact, atol=0.01)


@pytest.mark.parametrize("case", ["dsge", "own"])
def test_a_nonlinear_history_adds_up(case):
    ssm, y = SQUARED, [[0.3, 1.0], [-1.2, 0.4], [0.8, 2.0]]
    if case == "dsge":
        ssm, y = model("nk_small").state_space(order=2), data("nk_small", 30)
    parts = nlf.shock_decomposition(nlf.CDKF(), ssm, y)
    smoothed = nlf.CDKF().smooth(ssm, y, draws=0)["state_mean"]
    assert parts["source"].values.tolist()[-2:] == ["initial", "interaction"]
    assert_allclose(parts.sum("source") + parts["steady_state"], smoothed, atol=1e-10)
    if case == "dsge":
        steady = model("nk_small").solve().steady_state
        assert_allclose(parts["steady_state"].sel(state=steady.index.tolist()), steady)
    else:
        assert_allclose(
            parts.sel(state="x0", source="initial"), smoothed[0, 0].item() * 0.5 ** np.arange(3)
        )


def test_the_interaction_is_of_second_order_in_the_shocks():
    nk, sizes = model("nk_small"), []
    for scale in (0.1, 0.01):
        sds = {name: scale * sd for name, sd in nk.params.items() if name.startswith("stderr")}
        ssm = nk.state_space(order=2, params=sds)
        y = ssm.simulate(30, random_seed=0)["observed"][0]
        sizes.append(abs(nlf.shock_decomposition(nlf.CDKF(), ssm, y)).sel(state="y").mean("time"))
    ratios = sizes[0] / sizes[1]
    assert_allclose(ratios.sel(source=["e_g", "interaction"]), [10, 100], rtol=0.1)


def test_inputs_are_a_source():
    ssm = nlf.StateSpace(lambda x, w, u: 0.5 * x + w + 2 * u, lambda x: x, pm.Normal.dist())
    parts = nlf.shock_decomposition(KALMAN, ssm, [1, 3, 0], inputs=[9, 1, 0])[..., 0]
    assert_allclose(
        parts.sel(source=["w0", "initial", "inputs"]).T,
        [[0, 0.5, -1.25], [1, 0.5, 0.25], [0, 2, 1]],
    )


def test_bad_arguments_and_parameters_are_named():
    ssm = medium()[0]
    with pytest.raises(ValueError, match="horizons"):
        nlf.variance_decomposition(ssm, [0])
    with pytest.raises(ValueError, match="at most once"):
        nlf.shock_decomposition(KALMAN, ssm, medium()[1], groups={"a": "e_gov", "b": "e_gov"})
    with pytest.raises(TypeError, match="state_space"):
        nlf.impulse_responses(model("nk_small"))
    with pm.Model():
        ssm = model("nk_small").state_space(params={"psi1": pm.Normal("psi1", 1.5)})
    with pytest.raises(nlf.ModelError, match="Blanchard"):
        nlf.impulse_responses(ssm, at={"psi1": 0.5})
