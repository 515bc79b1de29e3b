"""What a model demands of its data, as plain values that a graph can keep, copy and pickle."""

from dataclasses import dataclass

import numpy as np

from pymc_nlfilter.errors import DataError
from pymc_nlfilter.statespace.data.tables import Table
from pymc_nlfilter.statespace.distributions.families import Support
from pymc_nlfilter.statespace.traced import TracedModel


@dataclass(frozen=True)
class SeriesGroup:
    """Neighbouring columns of y that have one distribution."""

    columns: range
    family: str
    support: Support
    allows_partial_rows: bool


@dataclass(frozen=True)
class Requirements:
    groups: tuple[SeriesGroup, ...]
    needs_complete_data: bool

    @classmethod
    def of(cls, model: TracedModel) -> "Requirements":
        groups, start = [], 0
        for part in model.observation.independent_parts:
            columns, start = range(start, start + part.size), start + part.size
            groups.append(SeriesGroup(columns, part.family, part.support, part.allows_partial_rows))
        return cls(tuple(groups), model.needs_complete_data)

    @property
    def n_observed(self) -> int:
        return self.groups[-1].columns.stop

    def check(self, y: Table) -> None:
        """Refuse observations that the model cannot have produced."""
        self._check_width(y)
        missing = np.isnan(y.values)
        if missing.all() and not y.continues:
            raise DataError("y has no observed value: every entry is missing.")
        self.check_values(y)
        if missing[:-1].any():
            self.check_gaps(y)

    def check_values(self, y: Table) -> None:
        for group in self.groups:
            _check_group(group, y)

    def _check_width(self, y: Table) -> None:
        n_rows, n_columns = y.values.shape
        if n_columns == self.n_observed:
            return
        remedy = "Give one each."
        if n_rows == self.n_observed:
            remedy = "Transpose it: time comes first."
        if n_rows == self.n_observed > n_columns:
            remedy = (
                "If its rows are the series: Transpose it. If instead the model's design has a "
                "row for each period, make the design a function of u, and pass those as inputs=."
            )
        raise DataError(
            f"The model observes {self.n_observed} series, but y has {n_columns} columns. {remedy}"
        )

    def check_gaps(self, y: Table) -> None:
        """Refuse gaps that the model would read as zeros. Only a forecast reads the last row's."""
        if self.needs_complete_data and (missing := np.isnan(y.values)).any():
            raise DataError(
                f"y is missing {y.locate(missing)}, and the model takes y_prev without seen_prev, "
                "so it would read the gap as a zero. Add seen_prev to the function and say what "
                "happens."
            )


def _check_group(group: SeriesGroup, y: Table) -> None:
    is_member = np.isin(np.arange(y.values.shape[1]), group.columns)
    outside = group.support.excludes(y.values) & is_member & (not y.varies)
    if outside.any():
        raise DataError(
            f"y is {y.values[outside][0]:g} {y.locate(outside)}, but a {group.family} "
            f"observation is {group.support}. Correct the data or change the distribution."
        )
    missing = np.isnan(y.values) & is_member
    partly = missing & ~missing[:, group.columns].all(axis=1, keepdims=True)
    if partly.any() and not group.allows_partial_rows:
        raise DataError(
            f"y is missing {y.locate(partly)} but not in the rest of that row, which a "
            f"{group.family} observation cannot handle. Mark the whole row as missing."
        )


def check_inputs(inputs: Table) -> None:
    if np.isnan(inputs.values).any():
        raise DataError(
            f"inputs is missing {inputs.locate(np.isnan(inputs.values))}. "
            "Only y may have gaps: fill the inputs."
        )
