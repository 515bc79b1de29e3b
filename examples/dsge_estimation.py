"""A Dynare file as it stands, from its `estimation` command to the posterior.

Give it the path of any .mod file, such as Smets_Wouters_2007.mod from
https://github.com/JohannesPfeifer/DSGE_mod, with its data and mode files beside it. By default it
runs a model of the same size on simulated data.
"""

import argparse
from pathlib import Path

import arviz as az
import pymc as pm

import pymc_nlfilter as nlf

MODEL = Path(__file__).parent / "models" / "medium_nk.mod"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("path", nargs="?", type=Path, default=MODEL)
    parser.add_argument("--first-obs", type=int, help="in place of the file's")
    parser.add_argument("--draws", type=int, default=1000, help="a chain")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a few draws on ten years of data")
    options = parser.parse_args()
    overrides = {"first_obs": options.first_obs} if options.first_obs else {}
    sampling = {"draws": options.draws, "chains": options.chains}
    if options.quick:
        overrides["nobs"], sampling = 40, {"draws": 10, "tune": 10, "chains": 1}

    dsge = nlf.dsge.read_mod(options.path)
    with pm.Model() as model:
        _, y = dsge.estimation(nlf.Kalman(), **overrides)
        at_start = model.point_logps(round_vals=4)["likelihood"]
        print(f"{len(y)} periods from {y.index[0]}. Log-likelihood at the start: {at_start:.4f}")
        idata = nlf.sample(**sampling, random_seed=options.seed)
    print(az.summary(idata).to_string())


if __name__ == "__main__":
    main()
