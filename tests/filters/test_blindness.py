import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_nlfilter as nlf

Y = [0.3, -1.2, 0.8]


def two_states(transition, observation=lambda x: pm.Normal.dist(x[0], 1)):
    return nlf.StateSpace(
        lambda x, w: pt.stack(transition(x, w)),
        observation,
        pm.Normal.dist(np.zeros(2), 1),
        states=["level", "h"],
    )


def scaled_by_the_new_state(x, w):
    h = 0.9 * x[1] + 0.3 * w[1]
    return [x[0] + pt.exp(h / 2) * w[0], h]


def with_leverage(x, w):
    return [x[0] + pt.exp(x[1] / 2) * w[0], 0.9 * x[1] + 0.2 * w[0] + 0.2 * w[1]]


def apart(x, w):
    return [0.5 * x[0] + w[0], 0.9 * x[1] + 0.3 * w[1]]


MODELS = {
    "scales a shock": two_states(scaled_by_the_new_state),
    "shares a shock": two_states(with_leverage),
    "is a slope": two_states(lambda x, w: [x[0] + x[1] + w[0], x[1] + w[1]]),
    "scales the noise": two_states(apart, lambda x: pm.Normal.dist(x[0], pt.exp(x[1]))),
    "affects nothing": two_states(apart),
}


@pytest.mark.parametrize("filter", [nlf.CDKF(), nlf.MixtureGaussian(components=1)], ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_a_warning_means_that_the_data_move_nothing(filter, name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        means = filter.filter(MODELS[name], Y)["state_mean"].sel(state="h")
    said = [str(w.message) for w in caught if w.category is nlf.ApproximationWarning]
    is_unmoved = bool(np.abs(means).max() < 1e-9)
    assert any("blind to h," in text for text in said) == (is_unmoved and name != "affects nothing")


@pytest.mark.filterwarnings("error")
def test_the_scale_of_a_shock_is_learnt_where_it_moves_a_mean():
    ssm = two_states(lambda x, w: [x[0] + pt.exp(0.3 * pt.exp(x[1] / 2) * w[0]), x[1] + w[1]])
    assert nlf.MixtureGaussian(1, adaptive=False).filter(ssm, Y)["state_mean"][1, 1] < -1e-6


@pytest.mark.parametrize(
    ("filter", "states"),
    [(nlf.MixtureGaussian(), "h_trend,"), (nlf.EKF(), "h_cycle, h_trend,")],
    ids=str,
)
def test_the_states_are_named_and_no_blind_filter_is_advised(filter, states):
    with pytest.warns(nlf.ApproximationWarning, match=f"blind to {states}") as caught:
        filter.loglik(nlf.models.ucsv(0.225, 0.2), Y)
    assert str(caught[0].message).endswith("learn: NAIS, Particle.")
