"""Checks of a filter's gradient in its data, and of its resuming."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.testing import assert_allclose

from tests.support import PLAIN, finite_differences


def check_data_gradient(total, point):
    """`total(p)` is a log-likelihood whose data or inputs depend on the vector p."""
    p = pt.tensor("p", shape=(len(point),))
    value = total(p)
    function = pytensor.function([p], [value, pt.grad(value, p)], mode=PLAIN)
    expected = finite_differences(lambda p: function(p)[0], point, 1e-5)
    assert expected.all()
    assert_allclose(function(np.array(point))[1], expected, rtol=1e-6)


def check_resuming(filter, ssm, y, cut=6):
    whole, earlier = filter.filter(ssm, y), filter.filter(ssm, y[:cut])
    later = filter.filter(ssm, y[cut:], resume=earlier)
    for name in ("loglik", "state_mean", "state_cov", "predicted_observed_cov"):
        assert_allclose(later[name], whole[name][cut:], rtol=1e-9, atol=1e-11, err_msg=name)
    options = {"draws": 5, "random_seed": 0}
    resumed = filter.forecast(ssm, y[cut:], 2, resume=earlier, **options)
    assert_allclose(resumed["states"], filter.forecast(ssm, y, 2, **options)["states"], atol=1e-6)
