"""Paths of a pruned solution whose coefficients are numbers: realised, and expected."""

import numpy as np
import scipy.linalg

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.dsge.perturbation import Policy
from pymc_nlfilter.kernels.stein import accumulate

_PERIODS_AT_ONCE = 1024


def _apply(tensor: Floats, *factors: Floats) -> Floats:
    """`tensor[a, b]` or `tensor[a, b, c]` for each period's row of the factors."""
    periods, flat = len(factors[0]), tensor.reshape(-1, tensor.shape[-1] ** 2)
    result = np.empty((periods, len(tensor)))
    for start in range(0, periods, _PERIODS_AT_ONCE):
        span = slice(start, start + _PERIODS_AT_ONCE)
        *outer, left, right = (factor[span] for factor in factors)
        part = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1) @ flat.T
        for factor in outer:
            part = np.einsum("tij,tj->ti", part.reshape(len(left), len(tensor), -1), factor)
        result[span] = part
    return result


def realised(policy: Policy, shocks: Floats) -> Floats:
    """Levels, (periods, rows), when `shocks` in their own units hit the steady state."""
    n_states = len(policy.states)
    carry = policy.first[:, :n_states]

    def propagate(forcing: Floats) -> tuple[Floats, Floats]:
        """One part of every variable, and the same part of the lagged states."""
        lagged = np.zeros((len(forcing), n_states))
        lagged[1:] = forcing[:-1, policy.states]
        accumulate(np.ascontiguousarray(carry[policy.states]), lagged)
        return forcing + lagged @ carry.T, lagged

    levels, lagged = propagate(shocks @ policy.first[:, n_states:].T)
    z = np.hstack([lagged, shocks])
    if policy.order > 1:
        part, lagged = propagate(_apply(policy.second, z, z) + policy.risk)
        levels += part
    if policy.order > 2:
        mixed = _apply(policy.second, z, np.hstack([lagged, np.zeros_like(shocks)]))
        levels += propagate(2 * mixed + _apply(policy.third, z, z, z) + z @ policy.risk_slope.T)[0]
    return policy.steady + levels


def stationary_start(policy: Policy) -> tuple[Floats, Floats]:
    """The covariance of the states' first part, and the mean of their second."""
    states, n = policy.states, len(policy.states)
    persistence, impact = policy.first[states, :n], policy.first[states, n:] @ policy.loadings
    cov = scipy.linalg.solve_discrete_lyapunov(persistence, impact @ impact.T)
    z_cov = scipy.linalg.block_diag(cov, policy.loadings @ policy.loadings.T)
    drift = np.tensordot(policy.second[states], z_cov) + policy.risk[states]
    return cov, np.linalg.solve(np.eye(n) - persistence, drift)


def expected(policy: Policy, impulse: Floats, periods: int, cov: Floats, second: Floats) -> Floats:
    """Mean deviations, (periods, rows), when `impulse` is added to the first random shocks.

    Before that, the states' first part has mean zero and covariance `cov`, and their second part
    has the mean `second`. `cross` follows the covariance of the two.
    """
    states, n = policy.states, len(policy.states)
    carry, motion = policy.first[:, :n], policy.first[states]
    mean, third, cross = np.append(np.zeros(n), impulse), np.zeros(n), np.zeros((n, n))
    path = np.zeros((periods, len(carry)))
    for row in path:
        z_cov = scipy.linalg.block_diag(cov, policy.loadings @ policy.loadings.T)
        square = np.outer(mean, mean)
        row += policy.first @ mean
        if policy.order > 2:
            mixed = np.outer(mean, second)
            mixed[:n] += cross
            part = carry @ third + 2 * np.tensordot(policy.second[:, :, :n], mixed)
            part += np.tensordot(policy.third @ mean, square + 3 * z_cov) + policy.risk_slope @ mean
            row += part
            third, cross = part[states], motion[:, :n] @ cross @ motion[:, :n].T
            cross += 2 * motion @ z_cov @ (policy.second[states] @ mean).T
        if policy.order > 1:
            part = carry @ second + np.tensordot(policy.second, square + z_cov) + policy.risk
            row += part
            second = part[states]
        mean, cov = np.append(motion @ mean, np.zeros_like(impulse)), motion @ z_cov @ motion.T
    return path
