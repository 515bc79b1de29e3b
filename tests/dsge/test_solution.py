import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from tests.dsge.answers import NAMES, answers, data, growth_without_closed_form, model


def one_shock(equations, variables="x", rest=""):
    return nlf.dsge.parse_mod(
        f"var {variables}; varexo e; parameters a; a = 0.5; model; {equations} end;"
        f"shocks; var e; stderr 0.1; end; {rest}"
    )


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("name", NAMES)
def test_pruned_paths_match_dynare(name, order):
    dynare, solution = answers(name), model(name).solve(order)
    path, expected = solution.simulate(dynare["shock_sequence"]), dynare["paths"][str(order)]
    assert list(path) == dynare["variables"]
    assert (np.abs(path.values - expected) / (1 + np.abs(expected).max(axis=0))).max() < 1e-11
    assert_allclose(solution.steady_state, dynare["steady_state"], atol=1e-12)


def test_the_decision_rule_is_labelled_like_dynare_s():
    dynare, rule = answers("nk_small"), model("nk_small").solve(2).decision_rule()
    lags = [f"{name}(-1)" for name in dynare["first_order"]["states"]]
    assert_allclose(rule.loc[lags].T, dynare["first_order"]["ghx"], atol=1e-9)
    assert_allclose(rule.loc[dynare["shocks"]].T, dynare["first_order"]["ghu"], atol=1e-9)
    assert_allclose(2 * rule.loc["risk"], dynare["ghs2"], atol=1e-11)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_brock_and_mirman_s_closed_form_in_any_units(unit):
    # With log utility and full depreciation, k = alpha beta unit^(1 - alpha) k(-1)^alpha exp(e).
    growth = nlf.dsge.parse_mod(
        f"var c k y; varexo e; model; y = {unit}^0.7*k(-1)^0.3*exp(e); c + k = y;"
        "1/c = 0.95/c(+1)*0.3*y(+1)/k; end; shocks; var e; stderr 0.1; end;"
        f"initval; c = 0.5*{unit}; k = 0.1*{unit}; y = {unit}; end;"
    )
    rule, k = growth.solve(3).decision_rule()["k"], unit * 0.285 ** (1 / 0.7)
    expected = {
        "steady_state": k,
        "k(-1)": 0.3,
        "k(-1)*e": 0.3,
        "k(-1)*k(-1)": -0.3 * 0.7 / 2 / k,
        "k(-1)*k(-1)*k(-1)": 0.3 * 0.7 * 1.7 / 6 / k**2,
        "k(-1)*e*e": 0.3 / 2,
        "e*e*e": k / 6,
    }
    assert_allclose(rule[list(expected)], list(expected.values()), rtol=1e-11)
    assert_allclose([rule["risk"] / k, rule["risk*k(-1)"]], 0, atol=1e-14)


def test_a_long_lead_and_correlated_shocks_enter_the_risk_terms():
    solution = nlf.dsge.parse_mod(
        "var x y; varexo e u; model; x = 0.5*x(-1) + e + u; y = exp(x(+2)); end;"
        "shocks; var e; stderr 0.1; var u; stderr 0.2; corr e, u = 0.5; end;"
    ).solve(3)
    rule, variance = solution.decision_rule()["y"], 1.25 * 0.07
    assert_allclose(rule[["risk", "risk*e"]], [variance / 2, variance / 8], rtol=1e-12)
    # Given shocks are scaled but not rotated; drawn ones are correlated; impulses are orthogonal.
    assert solution.simulate([[1, 0]])["x"][0] == pytest.approx(0.1)
    assert solution.simulate(20_000, random_seed=1)["x"].var() == pytest.approx(0.07 / 0.75, 0.04)
    assert solution.impulse_responses(1)["e"]["x"][0] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("x = a*x(+1) + e; y = x^2;", [[0.1, 0.01], [0, 0]]),
        ("x = exp(e) - 1; y = 2*x;", [[0.105, 0.21], [0, 0]]),
        ("x = x(-1) + e; y = x^2;", [[0.1, 0.01], [0.1, 0.01]]),
        ("x = 2*x(-1) - x(-2) + e; y = 1 + x;", [[0.1, 1.1], [0.2, 1.2]]),
        ("x = 0.7*x(-1) + 0.3*x(-2) + e; y = a*y(+1) + x - x(-1) + 1;", None),
    ],
    ids=["no states", "static", "unit root", "double unit root", "rounded unit root"],
)
def test_degenerate_models_solve(equations, expected):
    expected = expected or [[0.1, 2 + 0.1 / 1.15], [0.07, 2 - 0.03 / 1.15]]
    assert_allclose(one_shock(equations, "x y").solve(2).simulate([1, 0]), expected, atol=1e-12)


def test_an_explosive_debt_pins_down_an_indeterminate_block():
    fiscal = one_shock("pi(+1) = a*pi; b = 2*b(-1) - pi + e;", "pi b")
    assert_allclose(fiscal.solve().decision_rule()["pi"], [0, 1.5, 0.75], atol=1e-13)


@pytest.mark.parametrize("initval", ["", "lk = 3; lc = -2; la = 1;"])
def test_the_search_finds_the_closed_form_steady_state(initval):
    solution = growth_without_closed_form(initval).solve()
    assert_allclose(solution.steady_state, answers("growth")["steady_state"], atol=1e-14)


def test_the_search_recovers_from_a_start_at_which_newton_s_method_stalls():
    solution = nlf.dsge.parse_mod("var x y; model; x*(1 - y) = 0; x = 1; end;").solve()
    assert_allclose(solution.steady_state, 1, rtol=1e-14)


def test_a_function_stands_in_for_a_steady_state_file():
    def steady_state(p):
        return {"x": scipy.optimize.brentq(lambda x: x * x - 4, -5, 0), "a": 3.0}

    text = "var x y; parameters a; model; x^2 = 4; y = a*x; end;"
    solution = nlf.dsge.parse_mod(text, steady_state=steady_state).solve()
    assert_allclose(solution.steady_state, [-2, -6])
    assert solution.params["a"] == 3


@pytest.mark.parametrize(
    ("equations", "rest", "message"),
    [
        ("x = 2*x(+1) + e; y = x;", "", r"indeterminate.*variables \(1\), but there are 0.* 0.5"),
        ("x = 2*x(-1) + e; y = x;", "", "no stable solution.*there are 1"),
        ("x = 2*x(-1) + e; y = 2*y(+1);", "", "rank condition"),
        ("x + y = e; 2*x + 2*y = 2*e;", "", "do not determine every variable"),
        ("x = 1 + x(-1) + e; y = x;", "", "No steady state was found.*-1 in equation 1"),
        ("x = e; y = log(x);", "", "No steady state was found.*equation 2"),
        ("x = e; y = 1;", "steady_state_model; y = 2; end;", "residuals are 1 in equation 2"),
        ("x = e; y = 1;", "steady_state_model; y = log(-a); end;", "leaves y undefined"),
        ("x = e; y = sqrt(x);", "steady_state_model; y = 0; end;", "derivatives of equation 2"),
    ],
)
def test_failures_are_explained(equations, rest, message):
    with pytest.raises(nlf.ModelError, match=message):
        one_shock(equations, "x y", rest).solve()


def test_a_search_that_must_first_go_uphill():
    growth = nlf.dsge.parse_mod("""
        var y a k c h; varexo e;
        model;
        exp(y) = exp(a + 0.2*k(-1) + 0.8*h);
        a = 0.004*2 + 0.996*a(-1) + e;
        exp(k) = 0.97*exp(k(-1)) + exp(y) - exp(c);
        0.005*exp(c + h) = 0.8*exp(y);
        1/exp(c) = 0.985/exp(c(+1))*(0.2*exp(y(+1) - k) + 0.97);
        end;
        initval; a = 6; y = 8; c = 7; k = 10; h = 4; end;
    """)
    capital_per_output = 0.2 / (1 / 0.985 - 0.97)
    hours = 160 / (1 - 0.03 * capital_per_output)
    assert growth.solve().steady_state["h"] == pytest.approx(np.log(hours), rel=1e-12)


def test_bad_arguments_are_refused():
    growth = model("growth")
    for params, message in [
        ({"alpah": 0.3}, "Did you mean `alpha`"),
        ({"alpha": [0.3, 0.4]}, "must be one number"),
        ({"alpha": pm.Beta.dist(2, 2)}, "use state_space"),
        ({"stderr_e_a": -1}, "standard deviation is negative"),
        ([0.3], "must be a dict"),
    ]:
        with pytest.raises(nlf.ModelError, match=message):
            growth.solve(params=params)
    with pytest.raises(ValueError, match="1, 2 or 3"):
        growth.solve(order=4)
    with pytest.raises(nlf.DataError, match="a column for each of e_a"):
        growth.solve().simulate(np.zeros((5, 2)))
    with pytest.raises(nlf.ModelError, match="no value to a\\."):
        nlf.dsge.parse_mod("var x; parameters a unused; model; x = a; end;").solve()


def test_a_request_too_large_is_refused_with_its_size():
    loop = "@#for i in 1:45\n{}\n@#endfor\n".format
    text = loop("var x@{i};") + "model;\n" + loop("x@{i} = x@{i}(-1)^2;") + "end;"
    with pytest.raises(nlf.ModelError, match=r"4,100,625 coefficients.*order=2"):
        nlf.dsge.parse_mod(text).solve(3)


def test_locals_follow_the_parameters_and_assignments_warn_that_they_do_not():
    trap = nlf.dsge.parse_mod(
        "var x y z; parameters a stale set; a = 1; stale = 2*a;"
        "model; # local = 2*a; x = stale; y = local; z = set; end;"
        "steady_state_model; set = 2*a; x = stale; y = 2*a; z = set; end;"
    )
    with pytest.warns(UserWarning, match="stale keeps its value 2, although .* from a,"):
        solution = trap.solve(params={"a": 3})
    assert list(solution.steady_state) == [2, 6, 6]
    assert solution.params["set"] == 6
    with pytest.warns(UserWarning, match="params gives set a value"):
        trap.solve(params={"set": 3})


def test_shocks_are_matched_by_name_and_keep_their_index():
    nk, dynare = pickle.loads(pickle.dumps(model("nk_small"))), answers("nk_small")
    index = pd.period_range("2000Q1", periods=40, freq="Q")
    shocks = pd.DataFrame(dynare["shock_sequence"], index, dynare["shocks"])
    path = nk.solve().simulate(shocks.iloc[:, ::-1])
    assert path.index.equals(index)
    assert_allclose(path, dynare["paths"]["1"], atol=1e-10)


def test_an_impulse_needs_a_shock_and_one_size():
    solution = nlf.dsge.parse_mod("var x; model; x = 0.5*x(-1); end;").solve()
    with pytest.raises(nlf.ModelError, match="no shocks"):
        solution.impulse_responses()
    with pytest.raises(ValueError, match="size must be one number"):
        solution.impulse_responses(size=[1, 2])


def test_a_kink_is_warned_of():
    floor = one_shock("x = a*x(-1) + e; y = max(-0.25, x);", "x y", "varobs y;")
    for call in (floor.solve, floor.state_space):
        with pytest.warns(UserWarning, match=r"ignores the kink of `max` \(<string>:1\)"):
            call(2)


def test_smoothed_shocks_replay_in_their_own_units():
    nk, y = model("nk_small"), data("nk_small", 20)
    smoothed = nlf.Kalman().smooth(nk.state_space(), y, draws=0)["state_mean"]
    replay = nk.solve().simulate(smoothed[1:], units="own", initial=smoothed[0])
    assert_allclose(replay, smoothed[1:].sel(state=list(nk.variables)), atol=1e-10)
    with pytest.raises(ValueError, match='"sd" or "own"'):
        nk.solve().simulate(smoothed, units="percent")
    with pytest.raises(nlf.DataError, match="needs a number for R, g, z"):
        nk.solve().simulate(3, initial={"y": 1})


def test_a_fit_or_a_row_of_fits_gives_the_parameters():
    growth, y = model("growth"), data("growth", 60)
    with pm.Model():
        params = {"rho": pm.Uniform("rho"), "stderr_e_a": pm.HalfNormal("size")}
        pm.Potential("y", nlf.Kalman().loglik(growth.state_space(1, params), y))
        fit, table = nlf.fit_map(), nlf.fit_many({"first": y}, method="map")
    for estimates in (fit, table.loc["first"], table):
        with pytest.warns(UserWarning, match="a fit of size, by which names .* no parameter"):
            assert growth.solve(params=estimates).params["rho"] == pytest.approx(fit.params["rho"])
    with pytest.raises(nlf.ModelError, match="a fit of rho, size"):
        model("nk_small").solve(params=fit)
    with pytest.raises(nlf.ModelError, match="a fit that failed"):
        growth.solve(params=table.assign(loglik=np.nan))
