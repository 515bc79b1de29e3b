"""Store what users store, with the package that is first on the path.

    python tests/stored/write.py tests/stored/format1-pymc6

A folder is written once, by the release that introduced its format, and never again. PyTensor's
graphs do not pass between PyMC's generations, so each generation has a folder.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor

import pymc_nlfilter as nlf

MOD_FILE = """
var price dividend; varexo e; parameters beta rho; beta = 0.95; rho = 0.8;
model; price = beta*(price(+1) + exp(dividend(+1))); dividend = rho*dividend(-1) + e; end;
initval; price = 19; end; shocks; var e; stderr 0.1; end; varobs price;
estimated_params; rho, beta_pdf, 0.7, 0.1; end;
"""
Y = 2 * np.sin(np.arange(40.0) ** 2)


def noisy_ar(mean=0.1, phi=0.8):
    return nlf.LinearQuadratic(phi, 0.5, 1.0, 0.7, obs_intercept=mean)


def filters():
    return [
        nlf.Kalman(),
        nlf.EKF(order=2),
        nlf.CDKF(),
        nlf.UKF(),
        nlf.Taylor(order=3),
        nlf.QKF(),
        nlf.MixtureGaussian(components=3),
        nlf.Quadrature(),
        nlf.NAIS(random_seed=3),
        nlf.Particle(particles=500, random_seed=3),
    ]


def write(folder):
    with pm.Model():
        ssm = noisy_ar(pm.Normal("mean", 0, 2), pm.Beta("phi", 2, 2))
        pm.Potential("y", nlf.Kalman().loglik(ssm, Y))
        fit = nlf.fit_map()
        correction = nlf.correct(fit.to_idata(draws=50, random_seed=0), nlf.CDKF())
        comparison = nlf.compare_filters([nlf.Kalman(), nlf.CDKF()], method="map")
    dsge = nlf.dsge.parse_mod(MOD_FILE)
    solution = dsge.solve(order=2)
    objects = {
        "fit": fit,
        "correction": correction,
        "comparison": comparison,
        "filters": filters(),
        "dsge": dsge,
        "solution": solution,
    }
    numbers = {
        "loglik": [float(f.filter(noisy_ar(), Y)["loglik"].sum()) for f in filters()],
        "params": {name: float(value) for name, value in fit.params.items()},
        "draws": fit.to_idata(draws=3, random_seed=1)["posterior"]["phi"].values.ravel().tolist(),
        "pareto_k": correction.pareto_k,
        "simulated": np.asarray(solution.simulate(np.ones((4, 1)))).tolist(),
    }
    folder.mkdir()
    for name, value in objects.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    (folder / "numbers.json").write_text(json.dumps(numbers, indent=1) + "\n")
    nlf.Kalman().filter(noisy_ar(), Y).to_netcdf(folder / "filtered.nc", engine="scipy")


if __name__ == "__main__":
    # Graphs would otherwise carry the paths of the files that built them.
    pytensor.config.traceback__limit = 0
    write(Path(sys.argv[1]))
