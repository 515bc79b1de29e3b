"""`Check`: the verdict on a filter's approximation, from the evidence of its referees."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ApproximationWarning, warn

# In standard deviations. A shift above the limit fails, unless noise could have made it of a
# harmless one. A shift below it holds, unless noise could be hiding a grave one.
HARMLESS, LIMIT, GRAVE = 0.25, 0.5, 1.0
# Errors that are too narrow or too wide by this factor fail too, wherever the estimate is.
_WIDTH_LIMIT = 2.0


@dataclass(frozen=True)
class Check:
    """Whether the filters' approximation held. It prints as its `message`.

    Attributes:
        verdict: "held", "failed" or "could not be checked".
        message: The finding and the remedy, in words.
        referee: The filters that the model's were checked against; "" if none was run.
        shifts: By element of the free variables, how far they would move it, in standard
            deviations: the fit's, or the referee's where those are smaller.

    Examples:
        >>> with pm.Model():
        ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
        ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, [0.3, -1.2, 0.8]))
        ...     check = nlf.fit_map().check
        >>> check.verdict, check.referee, list(check.shifts)
        ('held', 'Quadrature()', ['mu'])
    """

    verdict: Literal["held", "failed", "could not be checked"]
    message: str
    referee: str = ""
    shifts: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.message


def unchecked(reason: str, referee: str = "", shifts: dict[str, float] | None = None) -> Check:
    message = f"The approximation could not be checked: {reason}."
    return Check("could not be checked", message, referee, shifts or {})


NOT_RUN = unchecked("no check was run")


def warn_of_approximation(complaints: Sequence[str], check: Check) -> None:
    """`complaints` are what the filters say of themselves."""
    for message in [*complaints, *[check.message] * (check.verdict == "failed")]:
        warn(message, ApproximationWarning)


class Evidence(NamedTuple):
    """For each element: its shift, the bounds that noise leaves on the shift's size, and the
    referee's standard deviation over the fit's, as near to 1 as noise allows. NaN says nothing."""

    shift: Floats
    least: Floats
    most: Floats
    width: Floats

    @classmethod
    def without_noise(cls, shift: Floats, width: Floats) -> "Evidence":
        return cls(shift, np.abs(shift), np.abs(shift), width)

    @property
    def is_moved(self) -> np.ndarray:
        return (np.abs(self.shift) > LIMIT) & (self.least > HARMLESS)

    @property
    def is_misjudged(self) -> np.ndarray:
        return (self.width > _WIDTH_LIMIT) | (self.width < 1 / _WIDTH_LIMIT)

    @property
    def is_conclusive(self) -> bool:
        """Whether more work could not change the verdict."""
        return bool((self.least > LIMIT).any() or not (self.most > LIMIT).any())


class Trial(NamedTuple):
    """The names of the filters on trial and of their referees, and what to do if they fail."""

    filters: str
    referee: str
    remedy: str


def judge(evidence: Evidence, labels: Sequence[str], trial: Trial, doubts: Sequence[str]) -> Check:
    """`doubts` are reasons why the evidence, though it may fail a fit, cannot clear it."""
    shifts = dict(zip(labels, evidence.shift.tolist()))
    if finding := _finding(evidence, labels):
        message = f"The check of {trial.filters} failed: {trial.referee} {finding}. {trial.remedy}"
        return Check("failed", message, trial.referee, shifts)
    if (np.abs(evidence.shift) > LIMIT).any() or (evidence.most > GRAVE).any():
        doubts = [*doubts, f"{trial.referee} is too noisy for the work that the check may do"]
    if doubts:
        return unchecked("; ".join(doubts), trial.referee, shifts)
    largest = np.nan_to_num(np.abs(evidence.shift)).max()
    message = (
        f"The approximation held: {trial.referee} would move no parameter by more than "
        f"{largest + 0.005:.2f} standard deviations."
    )
    return Check("held", message, trial.referee, shifts)


def _finding(evidence: Evidence, labels: Sequence[str]) -> str:
    if evidence.is_moved.any():
        ranks = np.argsort(-np.where(evidence.is_moved, evidence.least, 0))
        worst = ranks[: min(evidence.is_moved.sum(), 3)]
        moves = ", ".join(f"{labels[i]} {_distance(evidence, i)}" for i in worst)
        return f"would move {moves} standard deviations"
    if evidence.is_misjudged.any():
        i = int(np.argmax(evidence.is_misjudged))
        size = "large" if evidence.width[i] > 1 else "small"
        return f"would make the error of {labels[i]} over {_WIDTH_LIMIT:g} times as {size}"
    return ""


def _distance(evidence: Evidence, i: int) -> str:
    way, size = "up" if evidence.shift[i] > 0 else "down", abs(evidence.shift[i])
    is_known = evidence.most[i] - evidence.least[i] < size
    return f"{way} by {size:.1f}" if is_known else f"{way} by at least {evidence.least[i]:.1f}"
