"""The Rauch-Tung-Striebel smoother, and paths drawn backwards through the same Gaussians.

With C = Cov(x[t], x[t+1]) and the gain G = C Var(x[t+1])^+, all given the data up to t,
x[t] given x[t+1] has mean m[t] + G (x[t+1] - E x[t+1]) and covariance P[t] - G C'.

The Gaussian filters' smoother is another method. De Jong's recursion needs each update as a gain
and a prediction error, and a mixture's update has neither: it may even widen the state. This one
needs only the moments before and after.
"""

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.kernels.linalg import cholesky, solve_lower, solve_upper
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import kernel, routine
from pymc_nlfilter.native.workspace import allocate_zeros


@routine
def _condition(
    cov: Floats, next_cov: Floats, cross: Floats, factor: Floats, gain: Floats, rest: Floats
) -> None:
    """Write the gain, and the covariance that is left given the next state."""
    n = len(cov)
    cholesky(next_cov, next_cov, factor, n)
    for i in range(n):
        for j in range(n):
            gain[i, j] = cross[i, j]
        solve_lower(factor, gain[i], n)
        for j in range(i + 1):
            entry = cov[i, j]
            for k in range(n):
                entry -= gain[i, k] * gain[j, k]
            rest[i, j] = entry
    for i in range(n):
        solve_upper(factor, gain[i], n)


@routine
def _carry_back(gain: Floats, later: Floats, rest: Floats, product: Floats, cov: Floats) -> None:
    """cov = rest + gain later gain'."""
    n = len(cov)
    for i in range(n):
        for j in range(n):
            product[i, j] = 0.0
        for k in range(n):
            for j in range(n):
                product[i, j] += gain[i, k] * later[k, j]
        for j in range(i + 1):
            entry = rest[i, j]
            for k in range(n):
                entry += product[i, k] * gain[j, k]
            cov[i, j] = cov[j, i] = entry


@kernel
def smooth(
    mean: Floats,
    cov: Floats,
    predicted_mean: Floats,
    predicted_cov: Floats,
    cross: Floats,
    paths: Floats,
) -> tuple[Floats, Floats]:
    """The smoothed moments. `paths`, (draws, periods, states), turns from noise into draws.

    `cross[t]` is Cov(x[t-1], x[t]) given the data before t; `cross[0]` is not read.
    """
    periods, n = mean.shape
    smoothed_mean, smoothed_cov = mean.copy(), cov.copy()
    factor, gain, rest = allocate_zeros((n, n)), allocate_zeros((n, n)), cov[-1].copy()
    for t in range(periods - 1, -1, -1):
        check_interrupt(t, 10 * n * n * (1 + len(paths)))
        has_next = t + 1 < periods
        if has_next:
            _condition(cov[t], predicted_cov[t + 1], cross[t + 1], factor, gain, rest)
            _carry_back(gain, smoothed_cov[t + 1], rest, factor, smoothed_cov[t])
            for i in range(n):
                for j in range(n):
                    news = smoothed_mean[t + 1, j] - predicted_mean[t + 1, j]
                    smoothed_mean[t, i] += gain[i, j] * news
        cholesky(rest, predicted_cov[t], factor, n)
        for draw in range(len(paths)):
            for i in range(n - 1, -1, -1):
                value = mean[t, i]
                for j in range(i + 1):
                    value += factor[i, j] * paths[draw, t, j]
                for j in range(n if has_next else 0):
                    value += gain[i, j] * (paths[draw, t + 1, j] - predicted_mean[t + 1, j])
                paths[draw, t, i] = value
    return smoothed_mean, smoothed_cov
