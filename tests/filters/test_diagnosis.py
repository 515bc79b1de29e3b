"""A likelihood of -inf says why, and work that cannot fit is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_nlfilter as nlf
from pymc_nlfilter import memory
from pymc_nlfilter.filters.diagnosis import why_impossible

Y, KALMAN = np.array([0.3, -1.2, 0.8]), nlf.Kalman()
FORWARD = """
var p d; varexo e; parameters b r; b = 0.9; r = 1;
model; p = b*p(+1) + d; d = 0.5*d(-1) + log(r) + e; end;
steady_state_model; d = 2*log(r); p = d/(1 - b); end;
shocks; var e; stderr 1; end; varobs p;"""


def priced(name, value):
    return nlf.dsge.parse_mod(FORWARD).state_space(params={name: value})


def level(sd=1.0, phi=0.5, start=1.0, power=1.0):
    return nlf.StateSpace(
        lambda x, w: phi * x + power**0.5 * w,
        lambda x: pm.Normal.dist(x[0], sd),
        pm.Normal.dist(0, start),
    )


CASES = {
    "Blanchard": (lambda value: priced("b", value), 1.5),
    "steady state": (lambda value: priced("r", value), -1.0),
    "impossible scale": (lambda value: level(sd=value), -1.0),
    "initial distribution": (lambda value: level(start=value), -1.0),
    "transition is undefined": (lambda value: level(power=value), -1.0),
}


@pytest.mark.parametrize("cause", CASES)
def test_every_route_names_the_cause(cause):
    build, bad = CASES[cause]
    with pm.Model() as model:
        ssm = build(pm.Normal("a", bad))
        with pytest.warns(UserWarning, match=f"(?s)initial point.*{cause}.*initval"):
            pm.Potential("y", KALMAN.loglik(ssm, Y))
    assert cause in why_impossible(model, {"a": bad})
    assert not why_impossible(model, {"a": 0.5})
    with pytest.warns(UserWarning, match=cause):
        KALMAN.filter(ssm, Y, at={"a": bad})
    with pytest.raises(nlf.ModelError, match=cause):
        KALMAN.smooth(ssm, Y, at={"a": bad})
    with pytest.raises(nlf.ModelError, match=cause):
        KALMAN.forecast(ssm, Y, 1, at={"a": bad})


def test_an_observed_variable_is_explained_and_a_possible_start_is_silent(recwarn):
    with pm.Model() as model:
        KALMAN.observe("y", level(sd=pm.Normal("a", -1, initval=1.0)), Y)
    assert not recwarn
    assert "impossible scale" in why_impossible(model, {"a": -1.0})


def test_more_exact_series_than_shocks():
    ssm = nlf.StateSpace(lambda x, w: 0.5 * x + w, lambda x: [x[0], 2 * x[0]], pm.Normal.dist())
    with pytest.warns(UserWarning, match="singular.*measurement errors"):
        KALMAN.filter(ssm, np.c_[Y, Y])


def test_at_takes_a_row_of_fit_many():
    with pm.Model():
        b = pm.Normal("b", 0.5, shape=(1, 2))
        ssm = level(sd=b[0, 0], phi=b[0, 1])
    row = pd.Series({"b[0, 0]": 2, "b[0, 1]": 0.1, "b[0, 0]_se": 9, "b[0, 1]_se": 9, "reason": ""})
    expected = KALMAN.filter(level(2.0, 0.1), Y)["loglik"]
    for at in (row, row.to_frame().T):
        np.testing.assert_allclose(KALMAN.filter(ssm, Y, at=at)["loglik"], expected)
    failed = pd.Series({"b": np.nan, "loglik": np.nan, "converged": False, "reason": "No rows."})
    with pytest.raises(nlf.ModelError, match=r"failed. No rows"):
        KALMAN.filter(ssm, Y, at=failed)


def test_results_that_cannot_fit_are_refused_with_their_size(monkeypatch):
    assert 1e8 < memory.available_bytes() < 1e15
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**9)
    with pytest.raises(nlf.UnsupportedModelError, match=r"9.6 GB.*1.0 GB are free.*fewer draws"):
        KALMAN.smooth(level(), Y, draws=10**8)
    with pytest.raises(nlf.UnsupportedModelError, match=r"GB.*fewer draws"):
        KALMAN.forecast(level(), Y, 1000, draws=10**6)
    with pytest.raises(nlf.ModelError, match=r"16.0 GB"):
        level().simulate(1000, draws=10**6)
