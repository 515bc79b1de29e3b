"""The papers' Monte Carlo studies of their estimators, run through `nlf.fit_many`.

    python examples/studies/estimators.py kawakatsu --replications 100 --workers 4

Each paper is a module beside this one, named `<paper>_estimators.py`, whose function
`designs(quick)` yields a `Design` for each panel of its tables. With `quick`, one small one.
"""

import argparse
import contextlib
import importlib
import multiprocessing
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import pymc_nlfilter as nlf

PAPERS = sorted(path.stem.split("_")[0] for path in Path(__file__).parent.glob("*_estimators.py"))


@dataclass
class Design:
    """One process that generates data, and the filters that estimate it.

    Attributes:
        title: The paper's table and panel.
        truth: The true value of each parameter to report, by its name in the PyMC model.
        simulate: `simulate(replications, random_seed)` returns a list of data sets, or the result
            of a state-space model's `simulate`.
        model: `model(filter, y)` returns the PyMC model, given one of the data sets.
        filters: The filters by name.
        options: For `nlf.fit_many`, such as `cov` or `start`.
        published: The paper's figures: by filter's name, then by a column's title, by parameter.
    """

    title: str
    truth: Mapping[str, float]
    simulate: Callable
    model: Callable
    filters: Mapping[str, object]
    options: Mapping = field(default_factory=dict)
    published: Mapping = field(default_factory=dict)


def summarise(fits, truth):
    """Bias and spread over the fits that converged, and coverage over those that have errors.

    "rmse inside" leaves out the fits in which some parameter has no error, as on a bound.
    """
    fits, truth = fits[fits["converged"]], pd.Series(truth)
    errors = fits[truth.index] - truth
    se = fits[truth.index + "_se"].set_axis(truth.index, axis=1)
    figures = {
        "true": truth,
        "mean": truth + errors.mean(),
        "bias": errors.mean(),
        "bias se": errors.sem(),
        "median bias": errors.median(),
        "sd": errors.std(),
        "rmse": np.sqrt((errors**2).mean()),
        "rmse se": (errors**2).sem() / (2 * np.sqrt((errors**2).mean())),
        "rmse inside": np.sqrt((errors[se.notna().all(axis=1)] ** 2).mean()),
        "median se": se.median(),
        "95% coverage": (errors.abs() <= 1.96 * se).sum() / se.count(),
        "without se": se.isna().sum(),
    }
    return pd.DataFrame(figures)


def run(design, replications, random_seed, executor):
    datasets = design.simulate(replications, random_seed)
    first = datasets["observed"][0] if isinstance(datasets, xr.Dataset) else datasets[0]
    for name, filter in design.filters.items():
        model = design.model(filter, first)
        # The filter's error is part of what the study measures, so it is not checked.
        fits = nlf.fit_many(datasets, model=model, executor=executor, check=False, **design.options)
        table = summarise(fits, design.truth)
        for column, figures in design.published.get(name, {}).items():
            table[f"paper's {column}"] = pd.Series(figures)
        failed = fits.loc[~fits["converged"], "reason"]
        print(f"\n{design.title}; {name}: {len(fits) - len(failed)} of {len(fits)} converged")
        print(table.to_string(float_format="{:.4g}".format, na_rep="-"), flush=True)
        if len(failed):
            print(f"First failure: {failed.iloc[0]}")


def main(papers=PAPERS):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)}")
    parser.add_argument("--replications", type=int, help="100 by default")
    parser.add_argument("--only", default="", help="only designs whose title holds this text")
    parser.add_argument("--filters", nargs="+", help="only the filters of these names")
    parser.add_argument("--workers", type=int, default=1, help="processes; 1 by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a few fits of one small design")
    arguments = parser.parse_args()
    if unknown := set(arguments.papers) - set(PAPERS):
        parser.error(f"there is no study of {', '.join(unknown)}; choose from {', '.join(PAPERS)}")
    replications = arguments.replications or (3 if arguments.quick else 100)
    pool = contextlib.nullcontext()
    if arguments.workers > 1:
        pool = ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn"))
    with pool as executor:
        for paper in arguments.papers or papers:
            for design in importlib.import_module(f"{paper}_estimators").designs(arguments.quick):
                wanted = arguments.filters or design.filters
                design.filters = {k: v for k, v in design.filters.items() if k in wanted}
                if design.filters and arguments.only in design.title:
                    run(design, replications, arguments.seed, executor)


if __name__ == "__main__":
    main()
