"""What `pm.set_data` brings is read like the first data, in any copy of a model."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_nlfilter as nlf
from tests.support import terms

Y, U = np.array([1.0, 2, 0, 3]), np.array([0.5, 0.1, -0.2, 0.4])
MASKED = np.ma.masked_equal([1.0, -999, 0, 3], -999)
KALMAN = nlf.Kalman()
COUNTS = nlf.StateSpace(lambda x, w: w, lambda x: pm.Poisson.dist(9 + x[0]), pm.Normal.dist())


def level(mean):
    return nlf.StateSpace(
        lambda x, w, u: 0.5 * x + w + u, lambda x: pm.Normal.dist(mean + x[0], 1), pm.Normal.dist()
    )


def build(scale=None, observe=False):
    with pm.Model() as model:
        ssm, y, u = level(pm.Normal("mean")), pm.Data("y", Y), pm.Data("u", U)
        pm.Normal("other")
        y, u = (y, u) if scale is None else (scale * y, 1 * u + 0)
        if observe:
            KALMAN.observe("term", ssm, y, inputs=u)
        else:
            pm.Potential("term", KALMAN.loglik(ssm, y, inputs=u))
    return model


def likelihood(model, mode="FAST_COMPILE"):
    function = model.compile_fn(model.datalogp, mode=mode, on_unused_input="ignore")
    return lambda: function({"mean": 0.3})


COPIES = {
    "itself": lambda model: model,
    "copy": lambda model: model.copy(),
    "do": lambda model: pm.do(model, {"other": 1.0}),
    "do on the data": lambda model: pm.do(model, {"y": Y + 1}),
    "pickle": lambda model: cloudpickle.loads(cloudpickle.dumps(model)),
}


@pytest.mark.parametrize("form", [{}, {"scale": 100}, {"observe": True}], ids=str)
@pytest.mark.parametrize("copy", COPIES)
def test_a_mask_is_a_gap_in_y_and_refused_in_inputs(copy, form):
    if copy == "do on the data" and "observe" in form:
        pytest.skip("PyMC does not intervene on the value of an observed variable.")
    model = COPIES[copy](build(**form))
    pm.set_data({"y": MASKED}, model=model)
    clean = form.get("scale", 1) * MASKED.filled(np.nan)
    function = likelihood(model)
    assert function() == pytest.approx(terms(KALMAN, level(0.3), clean, inputs=U).sum())
    with pytest.raises(nlf.DataError, match="Only y may have gaps"):
        pm.set_data({"u": MASKED}, model=model)
        function()


def test_compiled_code_sees_the_gap_and_refuses_an_infinity():
    model = pm.do(build(scale=100), {"y": Y + 1})
    pm.set_data({"y": MASKED}, model=model)
    function = likelihood(model, "NUMBA")
    assert function() == pytest.approx(terms(KALMAN, level(0.3), 100 * MASKED, inputs=U).sum())
    pm.set_data({"y": [1, np.inf, 0, 0]}, model=model)
    with pytest.raises(nlf.DataError, match="infinite"):
        function()


@pytest.mark.parametrize("scale", [None, 1.5])
def test_each_term_keeps_its_check(scale):
    with pm.Model() as model:
        y = pm.Data("y", 2 * Y)
        y = y if scale is None else scale * y
        pm.Potential("counts", nlf.CDKF().loglik(COUNTS, y))
        pm.Potential("levels", KALMAN.loglik(level(pm.Normal("mean")), y, inputs=U))
    with pytest.raises(nlf.DataError, match="Poisson"):
        pm.set_data({"y": Y + 0.5}, model=model)
        likelihood(model)()
