"""One economy, written in states that are tied and in states that are not."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from pymc_nlfilter.dsge.ties import find_ties
from tests.support import objective

SHOWN, SHOCKS = ["worth", "assets", "price"], np.random.default_rng(0).normal(size=(12, 2))


@functools.cache
def economy(leverage=None):
    """With a leverage, last period's worth is read off assets and debt, which has other units."""
    lagged = f"{leverage}*(assets(-1) - debt(-1)/1e5)" if leverage else "worth(-1)"
    return nlf.dsge.parse_mod(f"""
        var worth assets debt price z; varexo e u; parameters rho; rho = 0.6;
        model;
        # past = {lagged};
        worth = rho*past + 0.1*(exp(price) - 1) + z;
        assets = 0.3*assets(-1) + exp(past) - 1 + u;
        debt = 1e5*(assets - worth/{leverage or 1});
        exp(price) = 0.5*exp(price(+1) + 0.2*assets(+1)) + 0.5*exp(0.3*worth);
        z = 0.5*z(-1) + e;
        end;
        steady_state_model; worth = 0; assets = 0; debt = 0; price = 0; z = 0; end;
        varobs price;
        shocks; var e; stderr 0.1; var u; stderr 0.05; var price; stderr 0.05; end;
    """)


def results(solution, initial):
    terms = ["risk", "e*e", "e*u", "risk*e", "z(-1)*z(-1)*u", "e*e*e"]
    yield solution.decision_rule().loc[terms, SHOWN]
    yield solution.simulate(SHOCKS, initial=initial)[SHOWN]
    yield solution.impulse_responses(6)["e"][SHOWN]
    yield solution.moments().loc[SHOWN]


@pytest.mark.filterwarnings("error")
def test_tied_states_cost_the_third_order_no_digits():
    leverage, initial = 4000, {"worth": 0.2, "assets": 0.1, "z": -0.1}
    initial["debt"] = 1e5 * (0.1 - 0.2 / leverage)
    plain, tied = economy().solve(3), pickle.loads(pickle.dumps(economy(leverage).solve(3)))
    for found, expected in zip(results(tied, initial), results(plain, initial)):
        assert_allclose(found, expected, rtol=1e-6)
    cubes = tied.decision_rule().loc["debt(-1)*debt(-1)*debt(-1)", SHOWN]
    expected = plain.decision_rule().loc["worth(-1)*worth(-1)*worth(-1)", SHOWN]
    assert_allclose(cubes, expected * (-leverage / 1e5) ** 3, rtol=1e-6)


def test_the_likelihood_and_its_gradient_do_not_depend_on_the_basis():
    y, point = 0.1 * SHOCKS[:, :1], np.array([0.5])

    def likelihood(model):
        return objective(nlf.EKF(), lambda p: model.state_space(2, {"rho": p[0]}), 1, y)

    for found, expected in zip(likelihood(economy(30))(point), likelihood(economy())(point)):
        assert_allclose(found, expected, rtol=1e-7)


def test_a_state_space_warns_of_its_tied_states():
    with pytest.warns(UserWarning, match=r"order 2 may have few correct digits.*terms 8000 times"):
        economy(4000).state_space(2)


def test_only_states_that_cancel_are_grouped_whatever_their_units():
    persistence = np.full((6, 6), 1e-17)
    persistence[:2, :2] = persistence[3:5, 3:5] = [[500.3, -500], [500, -499.8]]
    persistence[2, :3], persistence[5, 5] = [700, -700, 0.5], 0.9
    units = 10.0 ** np.array([0, 6, -3, 2, -5, 1])
    assert find_ties(units[:, None] * persistence / units) == ((0, 1), (3, 4))
    assert find_ties(np.array([[0.9, 1e6], [1e-8, 0.5]])) == ()
