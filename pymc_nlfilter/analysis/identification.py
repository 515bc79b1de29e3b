"""`identification`: what the likelihood can tell of the parameters, before any fit.

The expected information is the covariance of the score over data that the model itself produces.
Along a direction that the likelihood cannot see, the score is zero in every data set. So the rank
is exact, and only the strengths carry the error of the simulation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy.linalg

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError, require_count, warn
from pymc_nlfilter.filters.diagnosis import why_impossible
from pymc_nlfilter.filters.op import FilterOp
from pymc_nlfilter.inference.display import Printable, Report
from pymc_nlfilter.inference.optimisation.objective import Objective
from pymc_nlfilter.inference.space import Space
from pymc_nlfilter.progress import track
from pymc_nlfilter.statespace.parameters import values_by_name
from pymc_nlfilter.statespace.single_path import single_path

_STEP, _STENCIL = 2e-4, {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
# Scores smaller than this, or combinations of standardised scores, are rounding errors.
_NO_SCORE, _NO_COMBINATION = 1e-7, 1e-6
_DRAWS_PER_PARAMETER = 10


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Printable):
    """The result of `identification`.

    Attributes:
        rank: The rank of the expected information: how many combinations the data can tell.
        n_parameters: The number of free parameters.
        unidentified: The parameters that the data cannot tell, alone or from others.
        combinations: A row for each direction in which the parameters can move, on their own
            scale, without changing the likelihood.
        table: For each parameter its `value`; the `se` that a sample of this size would give it;
            its `strength`, the value's size in those errors, which is 0 if it is unidentified; and
            its `collinearity`, the multiple correlation of its score with the others'.

    Examples:
        >>> with pm.Model():
        ...     mean = pm.Normal("a") + 2 * pm.Normal("b")
        ...     ssm = nlf.LinearQuadratic(0.5, 1, 1, 1, obs_intercept=mean)
        ...     term = pm.Potential("y", nlf.Kalman().loglik(ssm, [0.3, -1.2, 0.8]))
        ...     nlf.identification().combinations.abs().round(6).values
        array([[1. , 0.5]])
    """

    rank: int
    n_parameters: int
    unidentified: tuple[str, ...]
    combinations: pd.DataFrame
    table: pd.DataFrame

    def summary(self) -> Report:
        """The table to print, with a sentence for each combination that the data cannot see.

        Examples:
            >>> with pm.Model():
            ...     ssm = nlf.LinearQuadratic(0.5, 1, 1, 1, obs_intercept=pm.Normal("a"))
            ...     term = pm.Potential("y", nlf.Kalman().loglik(ssm, [0.3, -1.2, 0.8]))
            ...     nlf.identification().summary().title
            'Identification: the information has rank 1 of 1'
        """
        notes = []
        for _, row in self.combinations.iterrows():
            moves = ", ".join(f"{name} by {step:+.3g}" for name, step in row[row != 0].items())
            notes.append(
                f"Moving {moves} leaves the likelihood as it is."
                if np.count_nonzero(row) > 1
                else f"The likelihood does not depend on {row.abs().idxmax()}."
            )
        title = f"Identification: the information has rank {self.rank} of {self.n_parameters}"
        return Report(title, self.table, notes or ["Every parameter is identified at this point."])


def identification(
    *, at: Any = None, draws: int = 500, random_seed: Any = 0, model: pm.Model | None = None
) -> Identification:
    """Which parameters the likelihood can tell apart, and how well, before any fit.

    Priors play no part, and of the data only their length, gaps and inputs do. The answer is
    local: at a special point, such as a variance of zero, more may be lost than elsewhere.

    Args:
        at: The parameters: a dict by variable name, a `Fit`, or a posterior, whose mean is used.
            What it does not give is at the PyMC model's initial point. None by default.
        draws: How many data sets are simulated, 500 by default, and at least ten for each
            parameter. The strengths then have an error of about 3%.
        random_seed: For that simulation. 0 by default.
        model: The PyMC model. By default the enclosing one.

    Examples:
        >>> with pm.Model():
        ...     mean = pm.Normal("a") + pm.Normal("b")
        ...     ssm = nlf.LinearQuadratic(pm.Beta("phi", 2, 2), 1, 1, 1, obs_intercept=mean)
        ...     term = pm.Potential("y", nlf.Kalman().loglik(ssm, [0.3, -1.2, 0.8]))
        ...     result = nlf.identification()
        >>> result.rank, result.unidentified
        (2, ('a', 'b'))
    """
    require_count("draws", draws)
    objective = Objective(model := pm.modelcontext(model), uses_priors=False)
    space, rng = objective.space, np.random.default_rng(random_seed)
    position = _position(space, at)
    if not np.isfinite(objective(position).value):
        cause = why_impossible(model, space.point(position))
        raise ModelError(f"The likelihood is -inf at this point. {cause} Choose another with at=.")
    if any(node.op.model.row.varies for node in objective.nodes):
        raise ModelError("identification needs data that do not depend on the model's variables.")
    if objective.gradient_beside_filters(position).any():
        warn("identification counts the filters' terms, and not the rest of this likelihood.")
    count = max(draws, _DRAWS_PER_PARAMETER * len(position))
    slopes = _derivative(lambda p: np.hstack([i[0] for i in objective.filter_inputs(p)]), position)
    terms = zip(objective.nodes, objective.filter_inputs(position))
    scores = np.hstack([_scores(node.op, *inputs, count, rng) for node, inputs in terms]) @ slopes
    to_values = _derivative(lambda p: space.values(p)[: space.n_free_values], position)
    return _result(space, position, scores - scores.mean(axis=0), to_values)


def _position(space: Space, at: Any) -> Floats:
    given = values_by_name(at, None)[0]
    is_dict = isinstance(at, dict)
    chosen = [name for name in given if is_dict or name in space.free_names]
    point = {name: np.asarray(given[name], dtype=float).mean(axis=0) for name in chosen}
    if not is_dict:
        point = {name: value.reshape(space.shapes[name]) for name, value in point.items()}
    return space.position(point)


def _derivative(function: Any, position: Floats) -> Floats:
    """(outputs, coordinates), by central differences of fourth order."""
    columns = []
    for step in np.diag(_STEP * np.clip(np.abs(position), 0.05, 1)):
        moved = {k: function(position + k * step) for k in _STENCIL}
        change = sum(weight * (moved[k] - moved[1]) for k, weight in _STENCIL.items())
        columns.append(change / step.sum())
    if not np.isfinite(columns).all():
        raise ModelError("The model is undefined right beside this point. Choose another with at=.")
    return np.transpose(columns)


def _scores(
    op: FilterOp, parameters: Floats, rows: Floats, weights: Floats, count: int, rng: Any
) -> Floats:
    """The gradient in the filter's own parameters, for each of `count` simulated data sets."""
    row, count_of_units = op.model.row, 1 if op.data.units is None else len(op.data.units)
    is_seen, inputs = (
        np.hstack(np.split(part(rows), count_of_units)) for part in (row.seen_in, row.u_in)
    )
    scores = []
    for _ in track(range(count), "Simulating"):
        y = single_path(op.model)(rng, parameters, inputs)
        simulated = op.data.laid_out(np.where(is_seen, y, np.nan), inputs)
        terms, workspace = op.function.value(parameters, simulated)
        if np.isfinite(terms).all() and np.isfinite(y).all():
            scores.append(op.function.gradient(parameters, simulated, workspace, weights))
        else:
            raise ModelError(
                f"{op.filter} fails on data that the model itself produces at this point. Choose "
                "another with at=, or another filter."
            )
    return np.array(scores)


def _result(space: Space, position: Floats, scores: Floats, to_values: Floats) -> Identification:
    (count, size), labels = scores.shape, pd.Index(space.labels[: space.n_free_values])
    spread = scores.std(axis=0)
    has_score = spread * np.maximum(np.abs(position), 1) > _NO_SCORE
    scale = np.where(has_score, spread, 1.0)
    _, sizes, axes = np.linalg.svd(scores * has_score / scale / count**0.5, full_matrices=False)
    is_seen = sizes > _NO_COMBINATION
    rank = int(is_seen.sum())
    # The inverse of a sample's covariance is too large by this factor.
    bias = count / (count - rank - 2)
    root = axes[is_seen].T / sizes[is_seen] / bias**0.5
    blind = _sparse(axes[~is_seen]) / scale @ to_values.T
    blind /= blind[np.arange(len(blind)), np.abs(blind).argmax(axis=1), None]
    is_lost = blind.any(axis=0)
    values = space.values(position)[: len(labels)]
    se = np.where(is_lost, np.inf, np.linalg.norm(to_values / scale @ root, axis=1))
    alone = 1 / np.linalg.norm(np.linalg.pinv(to_values).T * scale, axis=1)
    table = {
        "value": values,
        "se": se,
        "strength": np.abs(values) / se,
        "collinearity": np.sqrt(1 - np.minimum(alone / se, 1) ** 2),
    }
    combinations = pd.DataFrame(blind + 0.0, columns=labels)
    return Identification(
        rank, size, tuple(labels[is_lost]), combinations, pd.DataFrame(table, labels)
    )


def _sparse(directions: Floats) -> Floats:
    """Rows that span the same space in echelon form, so that unrelated groups come apart."""
    if not len(directions):
        return directions
    pivots = np.sort(scipy.linalg.qr(directions, pivoting=True)[2][: len(directions)])
    reduced = np.linalg.solve(directions[:, pivots], directions)
    return np.where(np.abs(reduced) > 100 * _NO_COMBINATION, reduced, 0.0)
