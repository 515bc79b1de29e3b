"""A missing optional package gives the command that installs it."""

import sys

import pytest

import pymc_nlfilter as nlf
from tests.inference.cases import noisy_ar, unknown_mean

Y = [0.3, -1.2, 0.8]


def test_plots_without_matplotlib(monkeypatch):
    filtered = nlf.Kalman().filter(noisy_ar(), Y)
    comparison = nlf.compare_filters([nlf.Kalman()], method="map", model=unknown_mean(Y))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for plot in lambda: nlf.plots.states(filtered), comparison.plot:
        with pytest.raises(ImportError, match=r'pip install "pymc_nlfilter\[plots\]"'):
            plot()


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro", "blackjax"])
def test_a_comparison_without_its_sampler(sampler, monkeypatch):
    monkeypatch.setitem(sys.modules, sampler, None)
    with pytest.raises(ImportError, match=f'pip install "?{sampler}'):
        nlf.compare_filters([nlf.Kalman()], nuts_sampler=sampler, model=unknown_mean(Y))
