"""`Quadrature`: the exact filter for one state."""

import functools
import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
import scipy.special

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.compiler.program import ArrayFunction, Function, Program, worth_tabulating
from pymc_nlfilter.errors import require_count, warn
from pymc_nlfilter.filters.base import Filter
from pymc_nlfilter.filters.densities import density_refusal, describing_function
from pymc_nlfilter.filters.engine import (
    Engine,
    FilterPass,
    SmoothPass,
    first_failure,
    require_success,
)
from pymc_nlfilter.filters.quadrature.kernels import recursion, results
from pymc_nlfilter.filters.quadrature.kernels.steps import MOST_TABULATED, Problem
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.calculus import jacobian
from pymc_nlfilter.tracing.expression import (
    POINT,
    ZERO,
    Expr,
    ancestry,
    apply,
    depends_on,
    flatten,
    log,
    select,
    sqrt,
    substitute,
    symbols,
    total,
)

_PAPER_NODES, _MOST_FIXED_NODES = 100, 2000
_KINKS = frozenset({"abs", "max", "min", "sign", "floor", "ceil", "trunc", "round"})
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Quadrature(Filter):
    """Numerical integration over one state: the exact filter, against which to check others.

    By default it chooses an even grid for each period and checks the choice against the smoothed
    states, so that the log-likelihood is within 1e-6. Parameters that would need a grid beyond its
    limits get -inf. Both densities must be smooth. The transition is Gaussian given the last
    state, or else it is monotonic in a single shock.

    Args:
        rule: "even", the default, or the "legendre" or "hermite" rule of Kawakatsu (2005).
        nodes: A fixed number of nodes, placed by the initial mean and sd, with no check of the
            error. By default the even rule adapts, and the others have 100.
        width: How many initial sds a fixed even or Legendre grid spans on each side. Default 7.

    Examples:
        >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
        >>> nlf.Quadrature().loglik(ssm, [0.3, -1.2]).eval().shape
        (2,)
    """

    rule: Literal["even", "legendre", "hermite"] = "even"
    _: KW_ONLY
    nodes: int | None = None
    width: float = 7.0

    def __post_init__(self) -> None:
        if self.rule not in ("even", "legendre", "hermite"):
            raise ValueError(f'rule must be "even", "legendre" or "hermite", not {self.rule!r}.')
        if not 0 < self.width < math.inf:
            raise ValueError(f"width must be a positive number of sds, not {self.width!r}.")
        if self.nodes is not None:
            require_count("nodes", self.nodes, 2)
            if self.nodes > _MOST_FIXED_NODES:
                raise ValueError(
                    f"{self.nodes:,} nodes make {self.nodes**2:,} pairs a period, and the limit is "
                    f"{_MOST_FIXED_NODES:,} nodes. Quadrature() needs far fewer to be exact."
                )

    @property
    def _is_fixed(self) -> bool:
        return self.rule != "even" or self.nodes is not None

    def _refusal(self, model: TracedModel) -> str | None:
        if len(model.states) != 1:
            return f"it takes one state, and the model has {len(model.states)}"
        shocks = _active_shocks(model)
        if not shocks:
            return "the transition has no noise, and so no density"
        if model.gaussian_transition is None and len(shocks) > 1:
            return "a transition that is not linear in its shocks may have only one"
        if self._is_fixed and model.initial_cov[0, 0] is ZERO:
            return "a fixed grid is scaled by the initial sd, which is 0"
        return density_refusal(model)

    def _is_exact(self, model: TracedModel) -> bool:
        return not self._is_fixed

    def _advise(self, model: TracedModel) -> None:
        nodes = ancestry([model.observation.log_density, model.transition])
        if kinks := {node.op for node in nodes if node.op in _KINKS and node.depends >= POINT}:
            warn(
                f"The model applies {', '.join(sorted(kinks))} to the state. Where that puts a "
                "kink or a jump in a density, Quadrature is slow and not exact to 1e-6. Check it "
                "against Particle."
            )

    def _build(self, model: TracedModel) -> Engine:
        return _QuadratureEngine(model, self._fixed_rule() if self._is_fixed else None)

    def _fixed_rule(self) -> tuple[Floats, Floats]:
        """Nodes and weights for an integral over the standardised state."""
        count = self.nodes or _PAPER_NODES
        if self.rule == "hermite":
            nodes, weights = scipy.special.roots_hermitenorm(count)
            nodes, weights = nodes[weights > 1e-300], weights[weights > 1e-300]
            return nodes, weights * np.exp(nodes**2 / 2)
        if self.rule == "legendre":
            nodes, weights = scipy.special.roots_legendre(count)
        else:
            nodes, weights = np.linspace(-1, 1, count), np.full(count, 2 / (count - 1))
        return self.width * nodes, self.width * weights


def _active_shocks(model: TracedModel) -> list[Expr]:
    return [shock for shock in model.w if depends_on(model.transition, shock)]


def _at(expression: Expr, variable: Expr, value: Expr | float) -> Expr:
    return substitute([expression], {variable: value})[0]


def _gaussian_functions(x: Expr, transition: Expr, shocks: list[Expr]) -> list[Function]:
    """`MOMENTS` and `LOG_KERNEL` of `filters.quadrature.kernels.steps`."""
    mean = substitute([transition], dict.fromkeys(shocks, 0))[0]
    loadings = jacobian([transition], shocks)[0]
    sd = abs(loadings[0]) if len(shocks) == 1 else sqrt(total(loadings * loadings))
    target = symbols("target", 1)[0]
    z = (target - mean) / sd
    return [
        Function(x, [mean, sd]),
        Function([x, target], -0.5 * z * z - log(sd) - _LOG_ROOT_TWO_PI),
    ]


def _monotonic_functions(x: Expr, transition: Expr, w: Expr) -> list[Function]:
    """The same for a shock that enters nonlinearly, then `NEWTON` and `REACH`."""
    target, radius = symbols("target", 2)
    slope = jacobian([transition], [w])[0, 0]
    step = (target - transition) / slope
    # At the root, one more step changes nothing but carries the implicit derivatives.
    root = w + step
    log_kernel = -0.5 * root * root - log(abs(_at(slope, w, root))) - _LOG_ROOT_TWO_PI
    slopes = [_at(slope, w, value) * apply("sign", _at(slope, w, 0)) for value in range(-4, 5)]
    least = functools.reduce(functools.partial(apply, "min"), slopes)
    ends = _at(transition, w, -radius), _at(transition, w, radius)
    return [
        Function(x, [_at(transition, w, 0), select(least > 0, least, math.nan)], True, False),
        Function([x, target, w], log_kernel),
        Function([x, target, w], step, differentiable=False),
        Function([x, radius], [apply("min", *ends), apply("max", *ends)], differentiable=False),
    ]


class _QuadratureEngine(Engine):
    """With a fixed rule the kernels see the standardised state, so that the nodes are constants."""

    def __init__(self, model: TracedModel, rule: tuple[Floats, Floats] | None) -> None:
        self.model, x, shocks = model, model.x[0], _active_shocks(model)
        variance = model.initial_cov[0, 0]
        start = [model.initial_mean[0], select(apply("eq", variance, 0), 0, sqrt(variance))]
        shift, scale = start if rule else (0.0, 1.0)
        self._units = ArrayFunction(model.parameters, [shift, scale])
        self._state = {x: shift + scale * x}
        transition = (substitute(model.transition, self._state)[0] - shift) / scale
        is_nonlinear = model.gaussian_transition is None
        if is_nonlinear:
            functions = _monotonic_functions(x, transition, shocks[0])
        else:
            functions = _gaussian_functions(x, transition, shocks)
        density = substitute([model.observation.log_density], self._state)
        count, is_dense = len(rule[0]) if rule else 0, bool(rule) or is_nonlinear
        slow = [] if is_dense else worth_tabulating([density, functions[0].outputs])
        given = slow[:MOST_TABULATED]
        table, moments = Function(x, given, differentiable=False), functions[0]
        functions[:1] = table, Function(x, density, given=given), replace(moments, given=given)
        density_varies = depends_on(density, model.parameters)
        self.likelihood = CompiledFunction(
            recursion.forward,
            recursion.adjoint,
            Program(model.parameters, [0, 1] if rule else start, functions),
            sizes=[len(model.observed), count, is_nonlinear, density_varies, len(given)],
            settings=np.pad(rule, [(0, 0), (0, padded(count) - count)], "edge").ravel()
            if rule
            else (),
        )

    @functools.cached_property
    def _describing(self) -> Program:
        outputs = substitute(flatten(describing_function(self.model).outputs), self._state)
        function = Function(self.model.x, outputs, differentiable=False)
        return Program(self.model.parameters, [], [function])

    def _run(self, parameters: Floats, rows: Floats) -> tuple[Floats, Floats, Problem, Floats]:
        """The terms, the workspace, the kernels' arguments, and the state's shift and scale."""
        problem = Problem(*self.likelihood.problem(parameters, rows))
        # The forward kernel checks its grids by the backward sweep, so it needs the adjoints.
        problem = problem._replace(functions=self.likelihood.program.addresses(adjoints=True))
        terms, workspace = recursion.forward(*problem)
        return terms, workspace, problem, self._units(parameters[:, None])[:, 0]

    def filter(self, parameters: Floats, rows: Floats) -> FilterPass:
        terms, workspace, problem, (shift, scale) = self._run(parameters, rows)
        failure = first_failure(terms)
        describing = self._describing.addresses()[0, 0], self._describing.theta(parameters)
        states, mean, cov, tails = results.describe(
            problem, workspace, len(rows) if failure is None else failure, *describing
        )
        means, covs = shift + scale * states[:, ::2, None], scale**2 * states[:, 1::2, None, None]
        tails = None if self.model.observation.tails is None else tails
        return FilterPass(terms, means[:, 0], covs[:, 0], means[:, 1], covs[:, 1], mean, cov, tails)

    def smooth(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> SmoothPass:
        terms, workspace, problem, (shift, scale) = self._run(parameters, rows)
        require_success(terms)
        moments, unused = np.empty((len(rows), 2)), np.zeros((len(problem.theta), LANES))
        recursion.backward(problem, workspace, np.empty(0), unused, math.inf, moments)
        paths = results.draw_paths(problem, workspace, rng.random((draws, len(rows), 2)))
        mean, cov = shift + scale * moments[:, :1], scale**2 * moments[:, 1:, None]
        return SmoothPass(mean, cov, shift + scale * paths[..., None])

    def last_states(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        terms, workspace, problem, (shift, scale) = self._run(parameters, rows)
        require_success(terms)
        uniforms = rng.random((draws, 1, 2))
        return shift + scale * results.draw_paths(problem, workspace, uniforms)
