"""`MixtureGaussian`: the mixture-Gaussian filter of Kawakatsu (2005)."""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.compiler.program import Function, Program
from pymc_nlfilter.errors import require_count
from pymc_nlfilter.filters.base import Filter
from pymc_nlfilter.filters.densities import Describer, density_refusal
from pymc_nlfilter.filters.engine import (
    Engine,
    FilterPass,
    SmoothPass,
    first_failure,
    require_success,
)
from pymc_nlfilter.filters.mixture.fused import fused_likelihood
from pymc_nlfilter.filters.mixture.kernels import recursion, smoother
from pymc_nlfilter.filters.mixture.kernels.weights import POSTERIOR, PRIOR
from pymc_nlfilter.filters.results import MomentMixer
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.calculus import degree, jacobian
from pymc_nlfilter.tracing.expression import ZERO, Expr, Exprs, substitute

_DEFAULT_NODES = {1: 16, 2: 12, 3: 7, 4: 5}
_MOST_NODES, _MOST_POINTS = 300, 250_000
# The paper's choices: the ratio of neighbouring weights, and the variance of equal components.
_GEOMETRIC_RATIO, _EQUAL_VARIANCE = 0.2, 0.1
_POINTS_PER_BLOCK = 2**20


@dataclass(frozen=True)
class MixtureGaussian(Filter):
    """A mixture of Gaussians, each carried along by Gauss-Hermite quadrature (Kawakatsu, 2005).

    It takes up to four states and any observation density. The likelihood is approximate. It is
    good when one observation says little about the state, as with volatility, and poor when a
    measurement is so precise that it falls between the nodes: check it with `nlf.correct`.

    Args:
        components: An odd number of Gaussians, 5 by default.
        nodes: Nodes for each state. The default is 16, 12, 7 or 5 for one to four states.
        start: How the initial distribution is split along its first state. "geometric", the
            default, puts components one standard deviation apart, each with a fifth of its inner
            neighbour's weight. "equal" gives them equal weights and a tenth of the variance.

    Examples:
        >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
        >>> nlf.MixtureGaussian(components=1, nodes=16).loglik(ssm, [0.3, -1.2]).eval().shape
        (2,)
    """

    components: int = 5
    _: KW_ONLY
    nodes: int | None = None
    start: Literal["geometric", "equal"] = "geometric"

    def __post_init__(self) -> None:
        require_count("components", self.components)
        if self.components % 2 == 0 or self.components > 999:
            raise ValueError(f"components must be odd and below 1000, not {self.components}.")
        if self.nodes is not None:
            require_count("nodes", self.nodes, 2)
            if self.nodes > _MOST_NODES:
                raise ValueError(f"nodes is at most {_MOST_NODES}. For more, use Quadrature.")
        if self.start not in ("geometric", "equal"):
            raise ValueError(f'start must be "geometric" or "equal", not {self.start!r}.')

    def _refusal(self, model: TracedModel) -> str | None:
        n = len(model.states)
        if n not in _DEFAULT_NODES:
            return f"it takes up to four states, and the model has {n}"
        dimensions = n + len(_split_shocks(model)[1])
        if (points := (self.nodes or _DEFAULT_NODES[n]) ** dimensions) > _MOST_POINTS:
            return (
                f"its grid over {dimensions} states and nonlinear shocks has {points:,} points, "
                f"above the limit of {_MOST_POINTS:,}, so it needs fewer nodes="
            )
        return density_refusal(model)

    def _update_reads(self, model: TracedModel) -> Exprs | None:
        return model.observation.log_densities

    def _build(self, model: TracedModel) -> Engine:
        return _MixtureEngine(self, model)


def _split_shocks(model: TracedModel) -> tuple[list[Expr], list[Expr]]:
    """Shocks that enter linearly given the others, and those others, which need nodes."""
    linear: list[Expr] = []
    others: list[Expr] = []
    for shock in model.w:
        (linear if degree(model.transition, [*linear, shock]) <= 1 else others).append(shock)
    return linear, others


def _rule(nodes: int, dimensions: int) -> Floats:
    """The product rule for a standard normal, padded with points of no weight."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.indices([nodes] * dimensions).reshape(dimensions, -1)
    rule = np.vstack([(weights / weights.sum())[picks].prod(axis=0), points[picks]])
    spare = np.repeat(rule[:, :1], padded(rule.shape[1]) - rule.shape[1], axis=1)
    spare[0] = 0
    return np.hstack([rule, spare])


def _standard_mixture(components: int, start: str) -> tuple[Floats, Floats, float]:
    """Weights, means and the common sd of a mixture that has mean 0 and variance 1."""
    side = components // 2
    means = np.arange(-side, side + 1.0)
    weights = (_GEOMETRIC_RATIO if start == "geometric" else 1.0) ** np.abs(means)
    weights /= weights.sum()
    if start == "equal" and side:
        means *= np.sqrt((1 - _EQUAL_VARIANCE) / (weights @ means**2))
    return weights, means, float(np.sqrt(1 - weights @ means**2))


def _moments(gaussians: Floats) -> tuple[Floats, Floats]:
    factors = gaussians[..., :-1, :]
    return gaussians[..., -1, :].copy(), np.einsum("...ik,...jk->...ij", factors, factors)


def _mixed(gaussians: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The moments of each period's mixture."""
    means, covs = _moments(gaussians)
    mean = np.einsum("tc,tci->ti", weights, means)
    gaps = means - mean[:, None]
    return mean, np.einsum("tc,tcij->tij", weights, covs + gaps[..., None] * gaps[..., None, :])


class _MixtureEngine(Engine):
    def __init__(self, settings: MixtureGaussian, model: TracedModel) -> None:
        self.model, n = model, len(model.states)
        weights, offsets, scale = _standard_mixture(settings.components, settings.start)
        factor = matrices.cholesky(model.initial_cov, singular=True)
        narrowed = factor * np.r_[scale, np.ones(n - 1)]
        head = [[narrowed, model.initial_mean + factor[:, 0] * offset] for offset in offsets]

        linear, others = _split_shocks(model)
        mean = substitute(model.transition, dict.fromkeys(linear, ZERO))
        loadings = jacobian(model.transition, linear)
        noise = matrices.gram(loadings)
        functions = [
            Function([model.x, others], [mean, noise[np.tril_indices(n)]]),
            Function(model.x, model.observation.log_density),
        ]
        nodes = settings.nodes or _DEFAULT_NODES[n]
        predicting, self._rule = _rule(nodes, n + len(others)), _rule(nodes, n)
        widths = predicting.shape[1], self._rule.shape[1]
        self._general = CompiledFunction(
            recursion.forward,
            recursion.adjoint,
            Program(model.parameters, head, functions),
            sizes=[n, len(model.observed), len(weights), len(others), *widths],
            settings=np.concatenate([weights, predicting.ravel(), self._rule.ravel()]),
        )
        moments = [mean[0], noise[0, 0]]
        is_scalar = n == 1 and not others
        fused = fused_likelihood(model, head, moments, self._rule, weights) if is_scalar else None
        self.likelihood = fused or self._general

    @functools.cached_property
    def _describe(self) -> Describer:
        return Describer(self.model)

    def _run(self, parameters: Floats, rows: Floats) -> tuple[Floats, Floats, Floats, int]:
        """The terms; Gaussians and weights by period and component; and when these merge."""
        sizes, periods = self._general.sizes, np.arange(len(rows))[:, None]
        terms, workspace = recursion.forward(*self._general.problem(parameters, rows))
        gaussians, numbers = recursion.records(sizes, len(rows), workspace)
        count, unmerged = sizes[recursion.COMPONENTS], int(workspace[0])
        places = periods + (count - 1) * np.minimum(periods, unmerged)
        places = places + np.arange(count) * (periods < unmerged)
        gaussians, weights = gaussians[places, :2], numbers[places, :2]
        weights[unmerged:, 1:] = 0
        if (failure := first_failure(terms)) is not None:
            gaussians[failure:] = weights[failure:] = np.nan
        return terms, gaussians, weights, unmerged

    def filter(self, parameters: Floats, rows: Floats) -> FilterPass:
        terms, gaussians, weights, _ = self._run(parameters, rows)
        predicted, prior = gaussians[:, :, recursion.PREDICTED], weights[..., PRIOR]
        length = max(1, _POINTS_PER_BLOCK // (self._rule.shape[1] * prior.shape[1]))
        blocks = [slice(start, start + length) for start in range(0, len(rows), length)]
        parts = [self._observe(parameters, rows[b], predicted[b], prior[b]) for b in blocks]
        observed: Any = [None if part[0] is None else np.concatenate(part) for part in zip(*parts)]
        filtered = _mixed(gaussians[:, :, recursion.FILTERED], weights[..., POSTERIOR])
        return FilterPass(terms, *filtered, *_mixed(predicted, prior), *observed)

    def _observe(self, parameters: Floats, rows: Floats, gaussians: Floats, weights: Floats) -> Any:
        live = weights != 0
        chosen = gaussians[live]
        points = chosen[:, -1, :, None] + chosen[:, :-1] @ self._rule[1:]
        cloud = np.ascontiguousarray(points.transpose(1, 0, 2)).reshape(points.shape[1], -1)
        ends = np.r_[0, np.cumsum(live.sum(axis=1))] * self._rule.shape[1]
        return self._describe(
            parameters, rows, ends, cloud, np.outer(weights[live], self._rule[0]).ravel()
        )

    def smooth(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> SmoothPass:
        terms, gaussians, weights, unmerged = self._run(parameters, rows)
        require_success(terms)
        problem, mixer = self._general.problem(parameters, rows), MomentMixer()
        final = weights[max(unmerged - 1, 0), :, POSTERIOR]
        owners = rng.choice(len(final), draws, p=final)
        paths = rng.standard_normal((draws, len(rows), len(self.model.states)))
        for c in np.flatnonzero(final):
            filtered = np.ascontiguousarray(gaussians[:, c, recursion.FILTERED])
            moments = *_moments(filtered), *_moments(gaussians[:, c, recursion.PREDICTED])
            cross, own = recursion.cross_covariances(*problem, filtered), paths[owners == c]
            mean, cov = smoother.smooth(*map(np.ascontiguousarray, moments), cross, own)
            mixer.add(mean, cov, final[c])
            paths[owners == c] = own
        return SmoothPass(mixer.mean, mixer.cov, paths)

    def last_states(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        terms, gaussians, weights, _ = self._run(parameters, rows)
        require_success(terms)
        final = weights[-1, :, POSTERIOR]
        chosen = gaussians[-1, rng.choice(len(final), draws, p=final), recursion.FILTERED]
        noise = rng.standard_normal(chosen[:, -1].shape)
        return chosen[:, -1] + np.einsum("dij,dj->di", chosen[:, :-1], noise)
