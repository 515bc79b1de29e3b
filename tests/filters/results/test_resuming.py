"""Going on from a stored result equals filtering everything."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf

MONTHS = pd.date_range("2020-01-01", periods=24, freq="MS")
Y = pd.Series(np.sin(np.arange(24.0) ** 2 + 1), MONTHS).mask(np.arange(24) % 7 == 5)
X = pd.Series(np.cos(np.arange(26.0)), pd.date_range("2020-01-01", periods=26, freq="MS"))
AT = xr.Dataset({"mu": (("chain", "draw"), [[0.0, 0.5, -1.0]])})
FILTER, KALMAN = nlf.MixtureGaussian(), nlf.Kalman()
with pm.Model():
    MU = pm.Normal("mu")
    VOLATILITY = nlf.models.stochastic_volatility(MU, 0.9, 0.3, -0.6, mean=lambda u: 0.3 * u[0])
    LINEAR = nlf.LinearQuadratic(0.8, 0.5, 1, 0.3, obs_intercept=lambda u, u_prev: MU + u * u_prev)
CASES = [
    *(
        (filter, VOLATILITY)
        for filter in (FILTER, nlf.Quadrature(), nlf.Particle(300), nlf.AssumedDensity())
    ),
    (KALMAN, LINEAR),
]


@pytest.mark.parametrize(("filter", "ssm"), CASES, ids=lambda value: type(value).__name__)
def test_in_steps_through_a_file(filter, ssm, tmp_path):
    options = {"at": AT, "inputs": X, "levels": [0.05]}
    whole, result = filter.filter(ssm, Y, **options), filter.filter(ssm, Y[:12], **options)
    for rows in (slice(12, 13), slice(13, 15), slice(15, None)):
        result.to_netcdf(tmp_path / "result.nc", engine="scipy")
        earlier = xr.load_dataset(tmp_path / "result.nc", engine="scipy")
        result = filter.filter(ssm, Y[rows], resume=earlier, **options)
        for name in whole:
            assert_allclose(result[name], whole[name][rows], atol=2e-6, err_msg=name)


def test_forecasts_with_and_without_new_rows():
    options = {"at": AT, "inputs": X, "levels": [0.05], "draws": 6}
    expected = KALMAN.forecast(LINEAR, Y, 2, **options)["predicted_quantile"]
    for end, rows in ((23, Y[23:]), (24, None)):
        earlier = KALMAN.filter(LINEAR, Y[:end], at=AT, inputs=X)
        found = KALMAN.forecast(LINEAR, rows, 2, resume=earlier, **options)["predicted_quantile"]
        xr.testing.assert_allclose(found, expected)


def test_a_panel_and_rows_without_labels():
    panel = nlf.Panel(nlf.models.stochastic_volatility, mu=[0, 1], phi=0.9, sigma=0.3, rho=-0.5)
    y = np.c_[Y, 2 * Y[::-1]]
    result = FILTER.filter(panel, y[20:], resume=FILTER.filter(panel, y[:20]))
    xr.testing.assert_allclose(result, FILTER.filter(panel, y).isel(time=slice(20, None)))
    assert FILTER.forecast(panel, None, 2, resume=result, draws=1)["time"].values.tolist() == [
        24,
        25,
    ]
    for repeated in (y, y[17:]):
        with pytest.raises(nlf.DataError, match="overlap"):
            FILTER.filter(panel, repeated, resume=FILTER.filter(panel, y[:20]))


def test_what_does_not_belong_together_is_refused():
    earlier = KALMAN.filter(LINEAR, Y[:12], at=AT, inputs=X)

    def resume(filter=KALMAN, ssm=LINEAR, y=Y[12:], at=AT, earlier=earlier):
        return filter.filter(ssm, y, at=at, inputs=X, resume=earlier)

    other = nlf.LinearQuadratic(0.7, 0.5, 1, 0.3, obs_intercept=lambda u, u_prev: MU + u * u_prev)
    for message, change in {
        r"from Kalman\(\), not from CDKF": {"filter": nlf.CDKF()},
        "another model": {"ssm": other},
        "other parameter values": {"at": AT + 1e-6},
        "overlaps the earlier rows: they end at 2020-12-01": {"y": Y[11:]},
        "earlier release": {"earlier": earlier.drop_attrs()},
        "damaged": {"earlier": earlier.assign_attrs(last_state=earlier.last_state[:400])},
    }.items():
        with pytest.raises(ValueError, match=message):
            resume(**change)
    with pytest.warns(UserWarning, match="no row for 2021-01"):
        resume(y=Y[13:])
