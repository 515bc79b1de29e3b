"""The Gaussian moments of a function's Taylor series, recorded on a tape.

Let r be the terms of degree two and more, in the variables u that f uses nonlinearly, and let S be
the covariance of u. With f and its Jacobian J taken at the mean, and G = E dr/du, Stein's lemma
gives the regression of the series on its variables v:

    mean = f + E r,    slope = J + G du/dv,    residual = E r r' - E r E r' - G S G'.

The moments of u are polynomials in S (Romero, 2012, equation 12). No square root is taken, so a
singular covariance is no special case.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from pymc_nlfilter.filters.taylor.products import NOTHING, UNIT, ProductTape, Slot, Term
from pymc_nlfilter.filters.taylor.series import (
    MOST_PRODUCTS,
    Monomial,
    Polynomial,
    Series,
    TooLarge,
    times,
)
from pymc_nlfilter.tracing.calculus import degree, jacobian
from pymc_nlfilter.tracing.expression import ZERO, Expr, Exprs, symbols_in

# Recording a moment takes as long as ten products do.
MOST_MOMENTS = 200_000
# The elements of a row that are not zero, by column.
_Sparse = dict[int, Slot]


@dataclass(frozen=True, eq=False)
class Request:
    """Of `outputs` all moments are wanted, and of `averaged` only the mean.

    `centre` gives each variable's mean. With `truncated`, products of outputs and gradients are
    expanded to `order`; otherwise the outputs are, and their moments are exact.
    """

    outputs: Exprs
    averaged: Exprs
    centre: Mapping[Expr, Expr]
    order: int
    truncated: bool

    @functools.cached_property
    def degrees(self) -> tuple[int, int]:
        """The highest degrees that matter in `outputs` and in `averaged`. Odd moments vanish."""
        variables, even = list(self.centre), self.order - self.order % 2
        highest = even + 1 if self.truncated else self.order
        return (
            int(min(highest, degree(self.outputs, variables))),
            int(min(even, degree(self.averaged, variables))),
        )

    def partners(self, first: int) -> range:
        """The degrees up to `first` whose products with that degree have a moment to be kept."""
        last = min(first, self.order - first) if self.truncated else first
        return range(2 + first % 2, last + 1, 2)


class TaylorExpansion:
    """The terms of degree two and more, if they have at most `most` monomials."""

    def __init__(self, request: Request, series: Series, most: float = math.inf) -> None:
        self.request, self.series = request, series
        self.outputs: list[Polynomial] = [{} for _ in request.outputs]
        self.averaged: list[Polynomial] = [{} for _ in request.averaged]
        # The outputs' monomials by degree, and the number of all monomials.
        self.monomials: dict[int, list[Monomial]] = {}
        self.size = n_pairs = 0
        # Those that the monomials hold, by number.
        self.variables: dict[int, Expr] = {}
        for d in range(2, max(request.degrees) + 1):
            found = set()
            if d <= request.degrees[0]:
                found = self._extend(self.outputs, request.outputs, d, self._room(d, most))
                self.monomials[d] = sorted(found)
                counts = (len(self.monomials[e]) / (1 + (e == d)) for e in request.partners(d))
                n_pairs += int(len(found) * sum(counts))
            if d <= request.degrees[1] and d % 2 == 0:
                found |= self._extend(self.averaged, request.averaged, d, most)
            self.size += len(found)
            used = sorted(set(self.variables).union(*found))
            self.variables = {a: series.variables[a] for a in used}
            self._require_room(n_pairs)
            if self.size > most:
                raise TooLarge

    def _require_room(self, n_pairs: int) -> None:
        """For what `Regression` will record: the variables' covariances, and their moments."""
        count, originals = len(self.variables), set(self.request.centre)
        n_loadings = sum(len(symbols_in(v) & originals) for v in self.variables.values())
        self.series.require(n_pairs + n_loadings * (len(originals) + count // 2))
        highest = 2 * max(self.monomials, default=0)
        possible = sum(math.comb(count + d - 1, d) for d in range(2, highest + 1, 2))
        if min(n_pairs, possible) > MOST_MOMENTS:
            raise TooLarge

    def _room(self, d: int, most: float) -> float:
        """How many monomials of one degree there may be: each pair of them takes a product."""
        return min(most, math.isqrt(2 * MOST_PRODUCTS)) if d in self.request.partners(d) else most

    def _extend(
        self, polynomials: list[Polynomial], nodes: Exprs, d: int, most: float
    ) -> set[Monomial]:
        found: set[Monomial] = set()
        for polynomial, node in zip(polynomials, nodes):
            polynomial.update(part := self.series.part(node, d))
            found.update(part)
            if len(found) > most:
                raise TooLarge
        return found


def expand(request: Request) -> TaylorExpansion:
    """In the variables themselves or in their linear combinations, whichever needs fewer terms."""
    merging, plain = (Series(request.centre, merge_sums) for merge_sums in (True, False))
    try:
        merged = TaylorExpansion(request, merging)
    except TooLarge:
        if len(merging.variables) == len(plain.variables):
            raise
        return TaylorExpansion(request, plain)
    if all(variable in request.centre for variable in merged.variables.values()):
        return merged
    try:
        return TaylorExpansion(request, plain, most=merged.size)
    except TooLarge:
        return merged


class _Moments:
    """Central moments of an expansion's variables, given the covariance of the original ones."""

    def __init__(self, expansion: TaylorExpansion, cov: Exprs) -> None:
        self._tape = tape = expansion.series.tape
        rows = _jacobian(expansion, expansion.variables.values())
        self.loadings = dict(zip(expansion.variables, rows))
        leaves = [[tape.leaf(entry) for entry in row] for row in cov]
        # The covariance of each variable with the original ones.
        self.cross = {a: [_dot(tape, b, row) for row in leaves] for a, b in self.loadings.items()}
        self._known: dict[Monomial, Slot] = {(): UNIT}

    def __call__(self, monomial: Monomial) -> Slot:
        if monomial not in self._known:
            self._known[monomial] = NOTHING if len(monomial) % 2 else self._find(monomial)
        return self._known[monomial]

    def _find(self, monomial: Monomial) -> Slot:
        if len(monomial) == 2:
            return _dot(self._tape, self.loadings[monomial[1]], self.cross[monomial[0]])
        # Starting from the rarest variable removes it soonest, which needs the fewest moments.
        first = min(monomial, key=monomial.count)
        rest, terms = _without(monomial, first), []
        for other in dict.fromkeys(rest):
            if (covariance := self(times((first,), (other,)))) != NOTHING:
                terms.append((rest.count(other), covariance, self(_without(rest, other))))
        return self._tape.sum(terms)

    def of(self, polynomial: Polynomial) -> Slot:
        return self._tape.sum((1, self(monomial), slot) for monomial, slot in polynomial.items())


class Regression:
    """Slots for `mean`, and for `slope`, (outputs, variables). The residual is C'(K + K')C.

    That product is left for a kernel to vectorise. `coefficients` are the rows of C. K is lower
    triangular: `pairs` lists, row by row, the column and the slot of each element that is not zero.
    """

    def __init__(self, expansion: TaylorExpansion, cov: Exprs) -> None:
        request, series = expansion.request, expansion.series
        self._expansion, self._moments = expansion, _Moments(expansion, cov)
        self.tape = tape = series.tape
        self.coefficients: list[list[Slot]] = []
        self.pairs: list[list[tuple[int, Slot]]] = []

        shifts = [self._moments.of(each) for each in (*expansion.outputs, *expansion.averaged)]
        values = map(series.value, (*request.outputs, *request.averaged))
        self.mean = [tape.sum([(1, UNIT, a), (1, UNIT, b)]) for a, b in zip(values, shifts)]
        tangent, gradients = _jacobian(expansion, request.outputs), self._gradients(3)
        self.slope = [self._slope(i, row, gradients) for i, row in enumerate(tangent)]

        self._add_row(shifts[: len(request.outputs)], {0: self._scaled(-1, UNIT)})
        self._subtract_explained(gradients)
        self._add_products()
        if request.truncated:
            self._drop_highest_degree(tangent)

    def _scaled(self, weight: float, slot: Slot) -> Slot:
        return self.tape.sum([(weight, UNIT, slot)])

    def _gradients(self, lowest: int) -> dict[int, list[Slot]]:
        """For each variable, the expected derivatives of the outputs' terms from this degree on."""
        outputs = self._expansion.outputs
        terms: dict[int, list[list[Term]]] = defaultdict(lambda: [[] for _ in outputs])
        for i, polynomial in enumerate(outputs):
            for monomial, slot in polynomial.items():
                if len(monomial) % 2 and len(monomial) >= lowest:
                    for a, power in Counter(monomial).items():
                        terms[a][i].append((power, self._moments(_without(monomial, a)), slot))
        return {a: list(map(self.tape.sum, by_output)) for a, by_output in terms.items()}

    def _slope(self, i: int, tangent: _Sparse, gradients: dict[int, list[Slot]]) -> list[Slot]:
        """That of output i."""
        terms = defaultdict(list, {j: [(1.0, UNIT, slot)] for j, slot in tangent.items()})
        for a, column in gradients.items():
            for j, loading in self._moments.loadings[a].items() if column[i] != NOTHING else ():
                terms[j].append((1, loading, column[i]))
        columns = range(len(self._expansion.request.centre))
        return [self.tape.sum(terms[j]) if j in terms else NOTHING for j in columns]

    def _add_row(self, coefficients: list[Slot], elements: dict[int, Slot]) -> int:
        """`elements` are those of K + K', up to the diagonal."""
        row = len(self.coefficients)
        if row in elements:
            elements[row] = self._scaled(0.5, elements[row])
        self.coefficients.append(coefficients)
        self.pairs.append([pair for pair in elements.items() if pair[1] != NOTHING])
        return row

    def _subtract_explained(self, gradients: dict[int, list[Slot]]) -> None:
        rows: dict[int, int] = {}
        for a, column in gradients.items():
            rows[a] = len(self.coefficients)
            moments = {row: self._moments(times((a,), (b,))) for b, row in rows.items()}
            self._add_row(column, {row: self._scaled(-1, slot) for row, slot in moments.items()})

    def _add_products(self) -> None:
        expansion, moment = self._expansion, self._moments
        rows: dict[int, dict[Monomial, int]] = defaultdict(dict)
        for d, monomials in expansion.monomials.items():
            partners = [rows[e] for e in expansion.request.partners(d)]
            for monomial in monomials if partners else ():
                rows[d][monomial] = len(self.coefficients)
                self._add_row(
                    [polynomial.get(monomial, NOTHING) for polynomial in expansion.outputs],
                    {
                        row: moment(times(monomial, m))
                        for each in partners
                        for m, row in each.items()
                    },
                )

    def _drop_highest_degree(self, tangent: list[_Sparse]) -> None:
        """Terms just beyond the order count in the slope. Their products with the linear terms do
        not count in the covariance, so the residual takes them out again."""
        for a, column in self._gradients(self._expansion.request.order | 1).items():
            linear = [_dot(self.tape, row, self._moments.cross[a]) for row in tangent]
            self._add_row(linear, {self._add_row(column, {}): self._scaled(-1, UNIT)})


def _jacobian(expansion: TaylorExpansion, outputs: Iterable[Expr]) -> list[_Sparse]:
    rows, value = jacobian(list(outputs), list(expansion.request.centre)), expansion.series.value
    return [{j: value(entry) for j, entry in enumerate(row) if entry is not ZERO} for row in rows]


def _dot(tape: ProductTape, left: _Sparse, right: list[Slot]) -> Slot:
    return tape.sum((1, slot, right[j]) for j, slot in left.items())


def _without(monomial: Monomial, variable: int) -> Monomial:
    place = monomial.index(variable)
    return monomial[:place] + monomial[place + 1 :]
