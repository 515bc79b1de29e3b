"""The observation as *sites*: one density a series, each with a rule to integrate it by."""

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.program import Function
from pymc_nlfilter.filters.assumed_density.kernels.lattice import MOST_LATTICE_NODES
from pymc_nlfilter.filters.assumed_density.kernels.layout import Site, SiteSizes
from pymc_nlfilter.filters.assumed_density.signals import (
    Reduction,
    linear_forms,
    reduce,
    signals_of,
)
from pymc_nlfilter.filters.gaussian.rules import pad
from pymc_nlfilter.kernels.hermite import gauss_hermite, product_rule
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.calculus import degree, jacobian
from pymc_nlfilter.tracing.expression import PARAMETER, ROW, Exprs, flatten
from pymc_nlfilter.tracing.matrices import symmetric

# Gauss-Hermite nodes along each signal, by the number of signals. 0 asks for the lattice.
_DEFAULT_NODES = {1: 0, 2: 24, 3: 10, 4: 6, 5: 5, 6: 4}
FEWEST_NODES = 3


def densities_of(model: TracedModel) -> list[Reduction]:
    return model.once(_reduce_densities, _reduce_densities)


def _reduce_densities(model: TracedModel) -> list[Reduction]:
    assert model.observation.log_densities is not None
    reductions = []
    for density, seen in zip(model.observation.log_densities, model.row.seen):
        if density.op == "select" and density.args[0] is seen:
            density = density.args[1]
        reduction = reduce([density], signals_of([density]), model.row.varies)
        if len(reduction.signals) == 2 and not _is_normal(reduction, 1):
            reduction = reduce([density], reduction.signals[::-1], model.row.varies)
        reductions.append(reduction)
    return reductions


def _is_normal(density: Reduction, first: int = 0) -> bool:
    """In the signals from `first` on, given the others."""
    return degree(density.shape, density.signal_inputs[first:]) <= 2


def nodes_for(density: Reduction, nodes: int | None) -> int:
    """Along each signal. At its mode, any rule is exact for a density that is normal in them."""
    if _is_normal(density):
        return FEWEST_NODES
    if nodes is None and len(density.signals) == 2 and _is_normal(density, 1):
        return 0
    return nodes or _DEFAULT_NODES.get(len(density.signals), FEWEST_NODES)


def _rule(nodes: int, dimension: int) -> Floats:
    """The points, and then their weights over the normal's kernel."""
    (axis,), weights = gauss_hermite(nodes, 1)
    points, weights = product_rule(axis, weights * np.exp(0.5 * axis**2), dimension)
    table = np.vstack([points, weights])
    return np.pad(table, [(0, 0), (0, padded(len(weights)) - len(weights))])


def _functions(density: Reduction, follows_mode: bool) -> list[Function]:
    """Those of `kernels.layout.SiteFunctions`."""
    (value,), signals = density.shape, density.signal_inputs
    slope = jacobian(value, signals)
    hessian = symmetric(jacobian(slope, signals))
    parabola = [slope[1], hessian[1, 1]] if len(signals) == 2 else []
    return [
        Function(density.inputs, [value]),
        Function(density.inputs, [value, slope, hessian], False, differentiable=follows_mode),
        Function(density.inputs, parabola, differentiable=False),
    ]


class Sites:
    """The functions, integers and settings that `kernels.recursion` reads after a `Plan`'s."""

    def __init__(self, model: TracedModel, states: Exprs, nodes: int | None) -> None:
        densities = densities_of(model)
        loadings, offsets = linear_forms(densities, states)
        self._prepared = flatten([pad(loadings), offsets])
        self._codes: dict[object, int] = {}
        self._rules: dict[tuple[int, int], int] = {}
        self._shapes: list[Function] = []
        self.settings: list[float] = []
        self.sites: list[Site] = []
        for density in densities:
            self._add(density, nodes_for(density, nodes))
        free = PARAMETER | ROW if model.row.varies else PARAMETER
        self.sizes = SiteSizes(
            series=len(densities),
            signals=len(offsets),
            prepared=len(self._prepared),
            depth=max(site.depth for site in self.sites),
            inputs=max(site.depth + site.n_coefficients for site in self.sites),
            nodes=max(
                site.n_nodes or MOST_LATTICE_NODES * 3 ** (site.depth - 1) for site in self.sites
            ),
            has_free_loadings=any(entry.depends & free for entry in loadings.flat),
        )

    @property
    def functions(self) -> list[Function]:
        return [Function([], self._prepared, vectorized=False), *self._shapes]

    @property
    def numbers(self) -> list[int]:
        return [*self.sizes, *(number for site in self.sites for number in site)]

    def _add(self, density: Reduction, nodes: int) -> None:
        depth, follows_mode = len(density.signals), nodes > 0 and not _is_normal(density)
        code = density.shape, *density.inputs
        if code not in self._codes:
            self._codes[code] = 1 + len(self._shapes)
            self._shapes += _functions(density, follows_mode)
        if nodes and (nodes, depth) not in self._rules:
            self._rules[nodes, depth] = len(self.settings)
            self.settings += _rule(nodes, depth).ravel().tolist()
        site = Site(
            functions=self._codes[code],
            first_signal=sum(site.depth for site in self.sites),
            depth=depth,
            constants=len(self._prepared),
            n_coefficients=len(density.coefficients),
            rule=self._rules.get((nodes, depth), 0),
            n_nodes=padded(nodes**depth),
            follows_mode=follows_mode,
        )
        self.sites.append(site)
        self._prepared += [*density.coefficients, *density.data]
