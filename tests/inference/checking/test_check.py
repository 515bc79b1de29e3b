import json
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_nlfilter as nlf
from pymc_nlfilter.inference.checking import referees
from pymc_nlfilter.inference.checking.tilt import measure_tilt
from tests.inference import cases
from tests.inference.cases import counts, noisy_ar_data, squares

pytestmark = pytest.mark.filterwarnings("error::pymc_nlfilter.ApproximationWarning")


def test_an_exact_filter_needs_no_referee():
    check = nlf.fit_map(model=cases.unknown_mean(noisy_ar_data(20), nlf.CDKF())).check
    assert (check.verdict, check.referee, check.shifts) == ("held", "", {})


def test_a_slight_shift_is_that_of_the_exact_fit():
    y = nlf.models.stochastic_volatility(0, 0.9, 0.4, -0.4).simulate(400, random_seed=1)["observed"]
    fit, exact = (
        nlf.fit_map(model=cases.volatility(y[0], f)) for f in (cases.FAST, nlf.Quadrature())
    )
    assert (fit.check.verdict, fit.check.referee) == ("held", "Quadrature()")
    for name, shift in fit.check.shifts.items():
        moved = (exact.params[name] - fit.params[name]) / min(fit.se[name], exact.se[name])
        assert shift == pytest.approx(moved, rel=0.1, abs=0.003)
    assert "held" in repr(fit) and pickle.loads(pickle.dumps(fit)).check == fit.check


def test_a_wrong_fit_warns_and_names_the_parameter_and_a_better_filter():
    exact = nlf.fit_map(model=squares(nlf.Quadrature()))
    with pytest.warns(nlf.ApproximationWarning, match=r"noise down by .* Use Quadrature\(\)"):
        fit = nlf.fit_map(model=squares(nlf.EKF()))
    moved = (exact.params["noise"] - fit.params["noise"]) / min(fit.se["noise"], exact.se["noise"])
    assert fit.check.verdict == "failed" and moved < -1
    assert fit.check.shifts["noise"] == pytest.approx(moved, rel=1e-3)
    unchecked = nlf.fit_map(model=squares(nlf.EKF()), check=False)
    assert unchecked.params == fit.params and unchecked.check.verdict == "could not be checked"


def test_a_simulated_referee_fails_one_fit_and_clears_another():
    with pytest.warns(nlf.ApproximationWarning, match="noise down by"):
        assert nlf.fit_map(model=squares(nlf.EKF(), states=4)).check.verdict == "failed"
    first, second = (nlf.fit_map(model=counts(nlf.NAIS(), states=4), random_seed=s) for s in (1, 2))
    assert first.params["sd"] == pytest.approx(0.329, abs=0.01)
    assert first.check.verdict == "held" and first.check == second.check


def test_without_a_referee_nothing_is_said_to_have_held(monkeypatch):
    model = counts(nlf.NAIS(), states=4)
    monkeypatch.setattr(referees, "affordable", lambda *arguments: None)
    assert "would take too long" in nlf.fit_map(model=model).check.message
    monkeypatch.setattr(referees, "exact_referee", lambda *arguments: 1 / 0)
    fit = nlf.fit_map(model=model)
    assert fit.converged and fit.check.verdict == "could not be checked"
    assert "ZeroDivisionError" in fit.check.message


def test_many_fits_warn_once_and_keep_their_columns():
    model = squares(nlf.EKF())
    y = model["y"].owner.op.data.y.values[:, 0]
    datasets = {"a": y, "b": y[:40], "bad": ["."]}
    with pytest.warns(nlf.ApproximationWarning, match="2 of the 3 .* first is 'a'") as caught:
        table = nlf.fit_many(datasets, model=model)
    assert len(caught) == 1
    assert table.attrs["check"] == {"a": "failed", "b": "failed", "bad": "could not be checked"}
    assert json.loads(json.dumps(table.attrs)) == table.attrs
    assert_frame_equal(table, nlf.fit_many(datasets, check=False, model=model), check_exact=True)
    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings(action="ignore"):
        assert nlf.fit_many(datasets, executor=pool, model=model).attrs == table.attrs


def test_posteriors_of_many_data_sets_are_checked(interpreted):
    model = squares(nlf.EKF())
    options = {"method": "nuts", "draws": 60, "tune": 60, "chains": 1, "model": model}
    with pytest.warns(nlf.ApproximationWarning, match="noise down"):
        nlf.fit_many([model["y"].owner.op.data.y.values], **options)


def test_a_comparison_does_not_check_again():
    fits = nlf.compare_filters([nlf.EKF()], method="map", model=squares(nlf.EKF())).fits
    assert fits["EKF()"].check.referee == ""


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 1.0), (-2.0, 3.0), (0.4, 0.5)])
def test_tilt_between_two_normals(mean, sd):
    u = np.random.default_rng(0).standard_normal(30)
    evidence = measure_tilt(u[:, None], u**2 / 2 - ((u - mean) / sd) ** 2 / 2, 0.0, np.ones(1))
    assert_allclose(
        np.ravel(evidence), [*(np.array([mean, abs(mean), abs(mean)]) / min(sd, 1)), sd]
    )


def test_noise_alone_is_neither_failed_nor_cleared():
    rng = np.random.default_rng(0)
    for _ in range(20):
        evidence = measure_tilt(rng.standard_normal((64, 3)), rng.normal(0, 3, 64), 3, np.ones(3))
        assert not (evidence.is_moved | evidence.is_misjudged).any() and evidence.most.max() > 1


def test_a_fit_that_was_stored_without_a_check_claims_nothing():
    fit = nlf.fit_map(model=cases.unknown_mean(noisy_ar_data(20)))
    del vars(fit)["check"]
    assert pickle.loads(pickle.dumps(fit)).check.verdict == "could not be checked"


def test_one_wild_draw_is_no_trend():
    u = np.linspace(-2.5, 2.5, 64)[:, None]
    evidence = measure_tilt(u, np.where(u[:, 0] > 2.49, -1e4, 0.0), 0.1, np.ones(1))
    assert not evidence.is_moved.any() and not evidence.is_misjudged.any()
