"""Results that print as a title, a table and notes, in a terminal and in a notebook."""

import abc
import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, repr=False)
class Report:
    """What `summary` returns. It prints in a terminal and in a notebook.

    Attributes:
        title: The line above the table.
        table: A DataFrame.
        notes: The sentences below it.

    Examples:
        >>> with pm.Model():
        ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
        ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, [0.3, -1.2, 0.8]))
        ...     nlf.fit_map().summary().notes[1]
        'Observations: 3. Errors: inverse Hessian.'
    """

    title: str
    table: pd.DataFrame
    notes: Sequence[str]
    # The format of each column that has one of its own.
    _formats: Mapping[Any, str] = field(default_factory=dict)

    def _cells(self) -> pd.DataFrame:
        cells = {
            name: [cell(value, self._formats.get(name)) for value in column]
            for name, column in self.table.items()
        }
        return pd.DataFrame(cells, index=self.table.index)

    def __repr__(self) -> str:
        body = self._cells().to_string()
        rule = "-" * max(len(self.title), *map(len, body.splitlines()))
        notes = [textwrap.fill(note, max(len(rule), 80)) for note in self.notes]
        return "\n".join([self.title, rule, body, rule, *notes])

    def _repr_html_(self) -> str:
        notes = "<br>".join(map(html.escape, self.notes))
        return f"<p><b>{html.escape(self.title)}</b></p>{self._cells().to_html()}<p>{notes}</p>"


class Printable(abc.ABC):
    """A result that prints as its summary."""

    @abc.abstractmethod
    def summary(self) -> Report: ...

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def cell(value: Any, spec: str | None = None) -> str:
    """A value as a table shows it: by the format `spec`, or else with sensible digits."""
    if pd.isna(value):
        return "-"
    if spec is not None:
        return format(value, spec)
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    if size and not 1e-3 <= size < 1e7:
        return f"{value:.2e}"
    return f"{value:.4f}" if size < 100 else f"{value:.2f}"


def with_error(value: float, error: float) -> str:
    return f"{cell(value)} ({cell(error)})"
