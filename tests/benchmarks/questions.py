"""How long the questions to an estimated model take. It prints a Markdown table.

Each is asked twice, and the second time counts, so that compiling does not.
"""

import time
from pathlib import Path

import pandas as pd
import pymc as pm

import pymc_nlfilter as nlf
from tests.support import sp500

MODELS = Path(__file__).parents[2] / "examples" / "models"


def report(name, question):
    question()
    started = time.process_time()
    answer = question()
    print(f"| {name} | {time.process_time() - started:.2g} s |", flush=True)
    return answer


def ask_dsge():
    dsge, kalman = nlf.dsge.read_mod(MODELS / "medium_nk.mod"), nlf.Kalman()
    with pm.Model():
        ssm, y = dsge.estimation(kalman)
        idata = nlf.sample(random_seed=1, progressbar=False)
        report("`identification`, 36 parameters", nlf.identification)
        report("`prior_posterior`, 4,000 draws", lambda: nlf.prior_posterior(idata))
        evidence = report("`marginal_likelihood`", lambda: nlf.marginal_likelihood(idata))
    peg = pd.DataFrame({"rate_obs": [0.5] * 4})
    report("`impulse_responses`, 500 draws", lambda: nlf.impulse_responses(ssm, at=idata))
    report("`variance_decomposition`", lambda: nlf.variance_decomposition(ssm, at=idata))
    report("`shock_decomposition`", lambda: nlf.shock_decomposition(kalman, ssm, y, at=idata))
    report("A conditional forecast", lambda: kalman.forecast(ssm, y, 12, idata, conditions=peg))
    return evidence


def ask_volatility():
    y, mixture = sp500(), nlf.MixtureGaussian()
    with pm.Model():
        mu, phi = pm.Normal("mu", 0, 2), pm.Beta("phi", 20, 1.5)
        sigma, rho = pm.HalfNormal("sigma", 0.5), pm.Uniform("rho", -1, 1)
        ssm = nlf.models.stochastic_volatility(mu, phi, sigma, rho)
        pm.Potential("returns", mixture.loglik(ssm, y))
        fit = nlf.fit_map()
        report(
            "`backtest`, 1,500 days with monthly refits",
            lambda: nlf.backtest(len(y) - 1500, refit_every=21, levels=[0.01, 0.05]),
        )
    report(
        "Quantiles at two levels, 3,532 days",
        lambda: mixture.filter(ssm, y, fit, levels=[0.01, 0.05]),
    )
    draws = fit.to_idata(draws=500, random_seed=1)
    past = mixture.filter(ssm, y[:-1], draws)
    report("One new day, 500 draws", lambda: mixture.filter(ssm, y[-1:], draws, resume=past))


def main():
    print("| Question | Time |\n|---|---:|")
    ask_volatility()
    print(f"\n{ask_dsge()}")


if __name__ == "__main__":
    main()
