import numpy as np
import pytest
from scipy.special import log_softmax

from pymc_nlfilter._compat import pareto_smooth


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_smoothing_finds_the_shape_of_a_pareto_tail(shape):
    quantiles = np.random.default_rng(0).permutation((np.arange(20_000) + 0.5) / 20_000)
    raw = 700 - shape * np.log(quantiles)
    smoothed, k = pareto_smooth(raw)
    assert k == pytest.approx(shape, abs=0.02)
    assert np.exp(smoothed).sum() == pytest.approx(1)
    np.testing.assert_allclose(smoothed, log_softmax(raw), atol=0.2)


def test_pareto_smoothing_of_degenerate_weights():
    smoothed, k = pareto_smooth(np.full(100, 3.0))
    assert k == 0
    np.testing.assert_allclose(np.exp(smoothed), 0.01)
    assert pareto_smooth(np.arange(10.0))[1] == np.inf
    assert pareto_smooth(-1000 * np.arange(100.0))[1] == np.inf
    smoothed, k = pareto_smooth(np.r_[-np.inf, np.random.default_rng(0).normal(0, 0.1, 999)])
    assert smoothed[0] == -np.inf
    assert k < 0.3


def test_weights_that_hardly_differ_have_no_tail_whatever_their_shape():
    heavy = np.random.default_rng(0).pareto(1, 1000)
    assert pareto_smooth(np.log(heavy))[1] > 0.7
    assert pareto_smooth(0.01 * heavy / heavy.max())[1] == 0
