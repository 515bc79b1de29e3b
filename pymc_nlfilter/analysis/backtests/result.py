"""`Backtest`: predictions from the past alone, with their tests and their picture."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_nlfilter.analysis.backtests import statistics
from pymc_nlfilter.errors import DataError
from pymc_nlfilter.extras import pyplot
from pymc_nlfilter.inference.checking.verdict import Check
from pymc_nlfilter.inference.display import Printable, Report
from pymc_nlfilter.statespace.data.times import plottable

_MOST_PANELS = 40


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Printable):
    """The result of `backtest`.

    Attributes:
        table: A row for each period from the start: `y`; `loglik`, its log predictive density;
            `pit`, the predictive probability of a smaller value; and for each level, as in
            `quantile_0.01`, its quantile and `shortfall`. With several series or units, their names
            follow in brackets, and `loglik` is that of them all. "nuts" adds `pareto_k`.
        refits: A row for each fit, by the first period that it predicts: the estimates, and its
            `problem`, which is empty for a sound one.
        check: The check of the first fit's approximation, as `Fit.check`.
        levels: The quantiles' probabilities.

    Examples:
        >>> y = nlf.models.stochastic_volatility(0, 0.9, 0.4).simulate(200, random_seed=1)
        >>> with pm.Model():
        ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
        ...     term = pm.Potential("y", nlf.Quadrature().loglik(ssm, y["observed"][0]))
        ...     list(nlf.backtest(150, levels=[0.05]).table)
        ['y', 'loglik', 'pit', 'quantile_0.05', 'shortfall_0.05']
    """

    table: pd.DataFrame
    refits: pd.DataFrame
    check: Check
    levels: tuple[float, ...]
    # What follows the name of each series' columns.
    _suffixes: tuple[str, ...]

    def _scores(self) -> pd.Series:
        """Those of the periods that have data and a prediction."""
        has_data = self.table[[f"y{suffix}" for suffix in self._suffixes]].notna().any(axis=1)
        return self.table["loglik"][has_data].dropna()

    def summary(self) -> Report:
        """The mean log score, and tests of the quantiles, the shortfalls and the transforms.

        Returns:
            An object to print. Its `table` has a row for each test, with the `estimate`, what is
            `expected` of it, its error `se`, and the `p` value, which is small for a wrong model.

        Examples:
            >>> y = nlf.models.stochastic_volatility(0, 0.9, 0.4).simulate(200, random_seed=1)
            >>> with pm.Model():
            ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
            ...     term = pm.Potential("y", nlf.Quadrature().loglik(ssm, y["observed"][0]))
            ...     nlf.backtest(150, levels=[0.05]).summary().table.index[1]
            'Kupiec, 0.05'
        """
        scores, rows = self._scores().to_numpy(), {}
        if len(scores):
            with np.errstate(invalid="ignore"):
                rows["log score"] = scores.mean(), np.nan, statistics.long_run_error(scores), np.nan
        for suffix in self._suffixes:
            pit = self.table[f"pit{suffix}"].dropna().to_numpy()
            for level in self.levels if len(pit) else ():
                tails, share = (pit, level) if level <= 0.5 else (1 - pit, 1 - level)
                name = f"{level:g}{suffix}"
                rows[f"Kupiec, {name}"] = statistics.kupiec(tails < share, share)
                rows[f"Christoffersen, {name}"] = statistics.christoffersen(tails < share, share)
                rows[f"shortfall, {name}"] = statistics.du_escanciano(tails, share)
            if len(pit):
                rows[f"uniform PIT{suffix}"] = statistics.uniformity(pit)
        notes = [
            f"Log-likelihood {scores.sum():.2f}. Fits: {len(self.refits)}.",
            self.check.message,
        ]
        if n_failed := (self.refits["problem"] != "").sum():
            notes.append(f"{n_failed} of the fits had a problem, which `refits` names.")
        return Report(f"Backtest of {len(scores)} periods", _frame(rows), notes, {"p": ".3f"})

    def compare(self, other: "Backtest | pd.Series") -> Report:
        """Diebold and Mariano's test of whether this backtest predicts better than another.

        Args:
            other: A backtest on the same data, or a Series of any model's log predictive densities.

        Returns:
            An object to print, as `summary`. A positive `estimate` favours this backtest, in the
            log score and in the quantile score at each level that both have.

        Examples:
            >>> y = nlf.models.stochastic_volatility(0, 0.9, 0.4).simulate(200, random_seed=1)
            >>> with pm.Model():
            ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
            ...     term = pm.Potential("y", nlf.Quadrature().loglik(ssm, y["observed"][0]))
            ...     nlf.backtest(150, refit_every=10).compare(nlf.backtest(150)).table.index[0]
            'log score'
        """
        theirs = other._scores() if isinstance(other, Backtest) else pd.Series(other)
        differences = (self._scores() - theirs).dropna()
        if len(differences) < 2:
            raise DataError("The two have no periods in common. Give them the same labels.")
        rows, periods = (
            {"log score": statistics.diebold_mariano(differences.to_numpy())},
            differences.index,
        )
        if isinstance(other, Backtest):
            own, others = (
                each.table.filter(regex=r"^y(\[|$)").loc[periods] for each in (self, other)
            )
            if own.shape != others.shape or not np.allclose(own, others, equal_nan=True):
                raise DataError(
                    "The two backtests are of different data, so scores do not compare."
                )
            for level in (level for level in self.levels if level in other.levels):
                gains = (other._losses(level) - self._losses(level)).dropna().to_numpy()
                rows[f"quantile score, {level:g}"] = statistics.diebold_mariano(gains)
        title = f"Diebold and Mariano's test on {len(periods)} periods"
        return Report(title, _frame(rows), ["A positive estimate favours the first."], {"p": ".3f"})

    def _losses(self, level: float) -> pd.Series:
        gaps = pd.concat(
            [self.table[f"y{s}"] - self.table[f"quantile_{level:g}{s}"] for s in self._suffixes],
            axis=1,
        )
        return (gaps * (level - (gaps < 0))).sum(axis=1, min_count=1)

    def plot(self, *, series: Any = None) -> Any:
        """The data, the quantiles and their breaches. It needs matplotlib, and returns the figure.

        Args:
            series: The names of the series or units to show. By default all.

        Examples:
            >>> y = nlf.models.stochastic_volatility(0, 0.9, 0.4).simulate(200, random_seed=1)
            >>> with pm.Model():
            ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
            ...     term = pm.Potential("y", nlf.Quadrature().loglik(ssm, y["observed"][0]))
            ...     len(nlf.backtest(150, levels=[0.05]).plot().axes)
            1
        """
        shown = (
            self._suffixes if series is None else [f"[{name}]" for name in np.atleast_1d(series)]
        )
        if not set(shown) <= set(self._suffixes) or len(shown) > _MOST_PANELS:
            names = ", ".join(suffix[1:-1] for suffix in self._suffixes)
            raise ValueError(f"series must be at most {_MOST_PANELS} of {names}, not {series!r}.")
        size, time = (9, 0.4 + 3.0 * len(shown)), plottable(self.table.index)
        figure, panels = pyplot().subplots(
            len(shown), figsize=size, sharex=True, squeeze=False, layout="constrained"
        )
        for (ax,), suffix in zip(panels, shown):
            y = self.table[f"y{suffix}"].to_numpy()
            ax.plot(time, y, color="0.65", linewidth=0.5)
            # The rarest breaches go on top.
            for n, level in enumerate(sorted(self.levels, key=lambda level: abs(level - 0.5))):
                quantile, colour = self.table[f"quantile_{level:g}{suffix}"].to_numpy(), f"C{3 * n}"
                is_breach = y < quantile if level <= 0.5 else y > quantile
                due = min(level, 1 - level) * np.isfinite(y + quantile).sum()
                label = f"{100 * level:g}%: {is_breach.sum()} breaches, {due:.0f} expected"
                ax.plot(time, quantile, color=colour, linewidth=0.9, label=label)
                ax.plot(time[is_breach], y[is_breach], "o", color=colour, markersize=3)
            ax.set_ylabel(suffix[1:-1])
            ax.margins(x=0.01)
            ax.spines[["top", "right"]].set_visible(False)
            if self.levels:
                ax.legend(frameon=False, loc="upper left")
        return figure


def _frame(rows: dict[str, statistics.Row]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows)), statistics.COLUMNS, dtype=float)
