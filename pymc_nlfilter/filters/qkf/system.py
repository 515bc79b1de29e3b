"""A quadratic model as a linear one in the augmented state z = (s, f, vech(f f')).

`f` are the states that get multiplied. They must be linear and Gaussian by themselves. `s` are
the others, which are linear in `s` and quadratic in `f` and the shocks. With g = (1, f), in
which `f` is measured from its initial mean to keep f f' from swamping the variances,

    g[t] = A g[t-1] + L w,
    s[t] = H z[t-1] + constant + g[t-1]' G w + w' W w / 2,

with one G and one W for each state in `s`. The linear part of the transition takes the matrix
g g' to A g g' A', which costs 1.5 n^3 products where its Kronecker matrix would cost n^4.
Everything here is an expression, so structural zeros cost nothing.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_nlfilter.compiler.program import Function, Program
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.calculus import degree, jacobian, lean_pullback
from pymc_nlfilter.tracing.expression import (
    ONE,
    ZERO,
    Exprs,
    as_exprs,
    depends_on,
    flatten,
    substitute,
    symbols,
    total,
)
from pymc_nlfilter.tracing.matrices import matmul, pattern, sandwich, zeros


def _widened(table: Exprs, before: int, width: int) -> Exprs:
    """`table` among columns of zeros."""
    result = zeros(len(table), width)
    result[:, before : before + table.shape[1]] = table
    return result


class Blocks:
    """The derivatives of a model that is at most quadratic, and the split of its states.

    Where the transition is linear all states are multiplied, as in the paper. Otherwise only those
    are that must be.
    """

    def __init__(self, model: TracedModel) -> None:
        assert model.observation.mean is not None
        n, variables = len(model.states), np.concatenate([model.x, model.w])
        # The rows are the states and then the series. The columns are the states and the shocks.
        self.values = np.concatenate([model.transition, model.observation.mean])
        self.slopes = jacobian(self.values, variables)
        self.curvatures = jacobian(self.slopes, variables)
        is_curved, feeds = pattern(self.curvatures), pattern(self.slopes[:n, :n])
        self.is_linear = not is_curved.any()
        self.is_nonlinear = is_curved[:n].any(axis=(1, 2))
        multiplied = is_curved.any(axis=(0, 1))[:n] | (not self.is_nonlinear.any())
        for _ in range(n):
            multiplied |= feeds[multiplied].any(axis=0)
        self.first, self.second = np.flatnonzero(multiplied), np.flatnonzero(~multiplied)
        self.size = n + len(self.first) * (len(self.first) + 1) // 2


def blocks_of(model: TracedModel) -> Blocks:
    return model.once(Blocks, Blocks)


def structure_refusal(model: TracedModel) -> str | None:
    """Why no augmented state makes the model linear. Its observation must have moments."""
    if degree(model.transition, [model.x, model.w]) > 2:
        return "its transition is neither linear nor quadratic in the states and the shocks"
    if degree(model.observation.mean, model.x) > 2:
        return "the mean of its observation is not quadratic in the states"
    if depends_on(model.observation.cov, model.x):
        return "the variance of its observation depends on the states"
    blocks = blocks_of(model)
    if culprits := [model.states[i] for i in blocks.first if blocks.is_nonlinear[i]]:
        return (
            f"the transition of {culprits[0]} is not linear, as it must be for a state that "
            "enters a product or feeds one that does"
        )
    return None


class AugmentedSystem:
    """The functions that `filters.qkf.kernels.recursion` calls.

    `order` lists the model's states as they stand in z, and `origin` is what they are measured
    from. With `is_implied`, the covariance of `f` is read from the estimate of f f'; otherwise
    from the covariance of z.
    """

    def __init__(self, model: TracedModel) -> None:
        self.model, blocks, n_states = model, blocks_of(model), len(model.states)
        first, second = blocks.first, blocks.second
        self.n_first, self.n_second, self.size = len(first), len(second), blocks.size
        self.is_implied = not len(second)
        self.order = np.concatenate([second, first])
        self.origin = zeros(n_states)
        self.origin[first] = model.initial_mean[first]
        # The entry of g g' that each element of z after `s` holds.
        i, j = np.tril_indices(self.n_first)
        self._i, self._j = (
            np.r_[: self.n_first, i] + 1,
            np.r_[[0] * self.n_first, j + 1].astype(int),
        )

        point = dict(zip(model.x, self.origin)) | dict.fromkeys(model.w, ZERO)
        values, slopes = substitute(blocks.values, point), substitute(blocks.slopes, point)
        curvatures, w = blocks.curvatures, np.arange(n_states, slopes.shape[1])
        products = curvatures[:, first[i], first[j]] * np.where(i == j, 0.5, 1.0)
        on_z = np.hstack([slopes[:, self.order], products])
        self._A = zeros(self.n_first + 1, self.n_first + 1)
        self._A[0, 0], self._A[1:, 0] = ONE, values[first] - self.origin[first]
        self._A[1:, 1:] = slopes[np.ix_(first, first)]
        self._L = np.vstack([zeros(1, len(w)), slopes[np.ix_(first, w)]])
        self._H, self._W = on_z[second], curvatures[np.ix_(second, w, w)]
        self._G = np.hstack(
            [slopes[np.ix_(second, w)][:, None], curvatures[np.ix_(second, first, w)]]
        )
        self._drift = values[second] + as_exprs([0.5 * total(np.diagonal(W)) for W in self._W])
        self._design, self._obs_intercept = on_z[n_states:], values[n_states:]

    def program(self) -> Program:
        """The head and the functions, in the order that `filters.qkf.kernels.recursion` gives."""
        z, spread = symbols("z", self.size), symbols("spread", self.n_first**2)
        signal = matmul(self._design, z)
        functions = [
            Function(z, self._propagate(z)),
            Function(z, self._propagate_transposed(z), differentiable=False),
            Function([z, spread], self._advance(z, spread), vectorized=False),
            self._first_noise(),
            self._second_noise(),
            Function(z, signal),
            Function(z, [self._obs_intercept + signal, self.model.observation.cov], False),
        ]
        # The filter fails if an output is not finite, unless it is that of a missing series.
        functions[:-2] = [replace(function, pullback=lean_pullback) for function in functions[:-2]]
        return Program(self.model.parameters, self._start(), functions)

    @property
    def table_heights(self) -> tuple[int, int]:
        """The numbers of inputs of the two noise functions."""
        n, k = self._L.shape
        return 4 * n, n * k + k * k + n * n

    def _as_matrix(self, z: Exprs, corner: Any) -> Exprs:
        """The matrix g g' that z holds. `corner` is 1 for a mean and 0 for a deviation."""
        matrix = np.full(self._A.shape, corner, dtype=object)
        matrix[self._i, self._j] = matrix[self._j, self._i] = z[self.n_second :]
        return matrix

    def _propagate(self, z: Exprs) -> list[Exprs]:
        moved = sandwich(self._A, self._as_matrix(z, ZERO))
        return [matmul(self._H, z), moved[self._i, self._j]]

    def _propagate_transposed(self, z: Exprs) -> Exprs:
        """An element of z off the diagonal stands for two entries of g g'."""
        on_diagonal = self._i == self._j
        matrix = self._as_matrix(z, ZERO)
        np.fill_diagonal(matrix, 2 * np.diagonal(matrix))
        moved = sandwich(self._A.T, matrix)[self._i, self._j] * np.where(on_diagonal, 0.5, 1)
        return matmul(self._H.T, z[: self.n_second]) + np.r_[zeros(self.n_second), moved]

    def _advance(self, z: Exprs, spread: Exprs) -> list[Exprs]:
        """The next mean of z, and the tables from which the noise functions build its noise."""
        noise = matmul(self._L, self._L.T)
        moments = self._as_matrix(z, ONE)
        mean = (sandwich(self._A, moments) + noise)[self._i, self._j]
        if not self.is_implied:
            f = moments[0, 1:]
            moments[1:, 1:] = np.outer(f, f) + spread.reshape(self.n_first, self.n_first)
        r = self.n_second
        columns = [flatten([G, W, moments]) for G, W in zip(self._G, self._W)]
        second_table = as_exprs(columns).reshape(r, self.table_heights[1]).T
        return [
            self._drift + matmul(self._H, z),
            mean,
            zeros(padded(self.size) - self.size),
            self._first_table(sandwich(self._A, moments), noise),
            _widened(second_table, 0, padded(r)),
        ]

    def _first_table(self, carried: Exprs, noise: Exprs) -> Exprs:
        """For g = a + e, with E a a' = `carried` and Gaussian e of covariance `noise`."""
        parts = carried + 0.5 * noise, 0.5 * noise
        table = np.vstack([part[:, side] for part in parts for side in (self._i, self._j)])
        return _widened(table, self.n_second, padded(self.size))

    def _first_noise(self) -> Function:
        """Half the column (k, l) of the covariance that e adds to g g'. By Isserlis's theorem its
        entry (i, j) is V[i, k] S[j, l] + V[i, l] S[j, k] plus the same with i and j exchanged,
        where S is half the covariance of e, and V = E a a' + S."""
        table = symbols("table", self.table_heights[0])
        v_k, v_l, s_k, s_l = table.reshape(4, -1).copy()
        s_k[0] = s_l[0] = ZERO
        i, j = self._i, self._j
        column = v_k[i] * s_l[j] + v_l[i] * s_k[j] + v_k[j] * s_l[i] + v_l[j] * s_k[i]
        return Function(table, [zeros(self.n_second), column])

    def _second_noise(self) -> Function:
        """The covariance of the noise in z with that in one state of `s`, given its G and W and
        E g g'. The rows of `s` are halved, because the kernel adds the transpose."""
        (n, k), table = self._L.shape, symbols("table", self.table_heights[1])
        G, W, moments = np.split(table, [n * k, n * k + k * k])
        weighted, W = matmul(moments.reshape(n, n), G.reshape(n, k)), W.reshape(k, k)
        own = [
            0.5 * total([*(other_G * weighted).flat, *(0.5 * other_W * W).flat])
            for other_G, other_W in zip(self._G, self._W)
        ]
        half = matmul(matmul(self._A, weighted) + 0.5 * matmul(self._L, W), self._L.T)
        column = [own, half[self._i, self._j] + half[self._j, self._i]]
        return Function(table, column if self.n_second else [])

    def _start(self) -> list[Exprs]:
        """The first period's mean, its table for the first noise function, and the result of the
        second, all for a Gaussian state. The origin follows, for the results."""
        r, n_states = self.n_second, len(self.order)
        cov = self.model.initial_cov[np.ix_(self.order, self.order)]
        carried, noise = zeros(*self._A.shape), zeros(*self._A.shape)
        carried[0, 0], noise[1:, 1:] = ONE, cov[r:, r:]
        border = zeros(self.size, padded(r))
        border[:r, :r], border[r:n_states, :r] = 0.5 * cov[:r, :r], cov[r:, :r]
        mean = [self.model.initial_mean[self.order[:r]], noise[self._i, self._j]]
        mean.append(zeros(padded(self.size) - self.size))
        return [*mean, self._first_table(carried, noise), border, self.origin]
