"""What a release stored opens whole, and still gives the numbers that it gave then."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_nlfilter as nlf
from tests.stored.write import Y, noisy_ar

FOLDERS = sorted(Path(__file__).parent.glob(f"format*-pymc{pm.__version__[0]}"))
pytestmark = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def stored(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def then(folder, name):
    return json.loads((folder / "numbers.json").read_text())[name]


def assert_whole(result):
    """Each of today's attributes has a value, also after being stored again."""
    for copy in (result, pickle.loads(pickle.dumps(result))):
        assert not [f.name for f in dataclasses.fields(copy) if not hasattr(copy, f.name)]
        assert str(copy) == str(result)


@pytest.mark.parametrize("index", range(10))
def test_filter(folder, index):
    filter = stored(folder, "filters")[index]
    assert_whole(filter)
    loglik = filter.filter(noisy_ar(), Y)["loglik"].sum()
    if isinstance(filter, nlf.NAIS):
        # Its stored number has a particle filter's noise. The first is Kalman's, which is exact.
        assert loglik == pytest.approx(then(folder, "loglik")[0], abs=2e-3)
    else:
        assert loglik == pytest.approx(then(folder, "loglik")[index], abs=1e-9)


def test_fit(folder):
    fit = stored(folder, "fit")
    assert_whole(fit)
    assert fit.summary().table["estimate"].to_dict() == then(folder, "params")
    draws = fit.to_idata(draws=3, random_seed=1)["posterior"]["phi"].values.ravel()
    np.testing.assert_allclose(draws, then(folder, "draws"), rtol=1e-10)
    with pm.Model():
        ssm = noisy_ar(pm.Normal("mean", 0, 2), pm.Beta("phi", 2, 2))
    assert fit.filters[0].filter(ssm, Y, at=fit)["loglik"].sum() == pytest.approx(fit.loglik)


def test_correction(folder):
    correction = stored(folder, "correction")
    assert_whole(correction)
    assert correction.pareto_k == then(folder, "pareto_k")
    assert correction.idata["posterior"]["phi"].size == 50
    assert correction.verdict in " ".join(str(correction).split())


def test_comparison(folder):
    comparison = stored(folder, "comparison")
    assert_whole(comparison)
    assert list(comparison.summary().table.columns) == ["Kalman()", "CDKF()"]
    assert comparison.fits["CDKF()"].params == pytest.approx(then(folder, "params"), abs=1e-5)
    assert comparison.plot().axes


def test_dsge_and_solution(folder):
    model = stored(folder, "dsge")
    for solution in (stored(folder, "solution"), model.solve(order=2)):
        path = solution.simulate(np.ones((4, 1)))
        np.testing.assert_allclose(path, then(folder, "simulated"), rtol=1e-10)
        responses = solution.impulse_responses(3)
        np.testing.assert_allclose(responses, model.solve(order=2).impulse_responses(3), rtol=1e-9)
    with pm.Model():
        ssm = model.state_space(params=model.priors())
    assert np.isfinite(nlf.Kalman().filter(ssm, 19 + Y, at={"rho": 0.8})["loglik"]).all()


def test_result_saved_by_xarray(folder):
    saved = xr.load_dataset(folder / "filtered.nc", engine="scipy")
    today = nlf.Kalman().filter(noisy_ar(), Y)
    xr.testing.assert_allclose(saved, today[list(saved)])
    assert nlf.plots.states(saved).axes
