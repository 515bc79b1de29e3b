"""The exact mean and covariances of a pruned solution with Gaussian shocks, recorded on a tape.

Each part of a variable is linear in a few centred *regressors*. With z the states' lagged first
part followed by the shocks, and s and r their lagged second and third parts, these are z, s, r, the
product zs, and the Hermite products zz and zzz, which are uncorrelated with lower powers of z.
Regressors of odd and even degree are uncorrelated too. What Isserlis' theorem leaves open comes
from small Stein equations, so the augmented state of Andreasen, Fernandez-Villaverde and
Rubio-Ramirez (2018) is never formed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_nlfilter.compiler.arrays import (
    Array,
    combination,
    concatenate,
    contract,
    einsum,
    fixed_point,
    transform,
)
from pymc_nlfilter.dsge.perturbation import Policy
from pymc_nlfilter.dsge.symmetry import folded, symmetrized

# By regressor, a tensor with a row for each quantity: its weights, or its covariances.
Blocks = dict[str, Array]
NOT_STATIONARY = (
    "The solution has a unit root, so it has no stationary distribution to start from. "
    'At order 1, use initial="diffuse", which is diffuse_filter in an estimation. Or give the '
    "distribution of the lagged states with initial=."
)


def _tidy(name: str, block: Array) -> Array:
    return folded(block) if name in ("zz", "zzz") else block


def _merge(*parts: Blocks) -> Blocks:
    names = dict.fromkeys(name for part in parts for name in part)
    found = {name: [_tidy(name, part[name]) for part in parts if name in part] for name in names}
    # Parts that are known to be zero are dropped, but one must stay for its shape.
    found = {name: [x for x in xs if x.cells.any()] or xs[:1] for name, xs in found.items()}
    return {k: combination(*((1, x) for x in v)) if len(v) > 1 else v[0] for k, v in found.items()}


def _inner(left: Array, right: Array) -> Array:
    """The products of each row of `left` with each row of `right`."""
    return contract(left, right.transpose(*range(1, right.ndim), 0), right.ndim - 1)


def _dot(left: Blocks, right: Blocks) -> Array:
    return combination(*((1, _inner(left[name], right[name])) for name in left if name in right))


def _rows(blocks: Blocks, rows: Any, without: str = "") -> Blocks:
    return {name: block[rows] for name, block in blocks.items() if name != without}


def _joint_cov(states_cov: Array, policy: Policy) -> Array:
    """The covariance of z."""
    n_shocks, m = len(policy.loadings), policy.first.shape[1]
    shock_cov = (policy.loadings @ policy.loadings.T)[:, ::-1].padded(n_shocks, m)[:, ::-1]
    return concatenate([states_cov.padded(len(states_cov), m), shock_cov])


class Moments:
    """Moments of one period's variables. `means` and `weights` have an item for each part."""

    means: list[Array]
    weights: list[Blocks]
    cov: Array

    def of(self, rows: Sequence[int], parts: Sequence[Sequence[int]]) -> tuple[Array, Blocks]:
        """The means and weights of sums of parts: for each of the policy's `rows`, its `parts`."""
        means, weights, rows = [], [], list(rows)
        for number, (mean, blocks) in enumerate(zip(self.means, self.weights), 1):
            has = np.array([number in wanted for wanted in parts])
            means.append((1, mean[rows].where(has)))
            weights.append({name: b[rows].T.where(has).T for name, b in blocks.items()})
        return combination(*means), _merge(*weights)

    def covariance(self, weights: Blocks) -> Array:
        return _dot(weights, self._with_regressors(weights))

    def _with_regressors(self, weights: Blocks) -> Blocks:
        """The covariances of some quantities with the regressors."""
        factorials = {"z": 1, "zz": 2, "zzz": 6}
        return {
            name: factorial * folded(transform(weights[name], *[self.cov] * len(name)))
            for name, factorial in factorials.items()
            if name in weights
        }


class AfterStart(Moments):
    """The period after one in which the states' first part is Gaussian, and the others zero."""

    def __init__(self, policy: Policy, mean: Array, cov: Array) -> None:
        self.cov = _joint_cov(cov, policy)
        centre = mean.padded(len(self.cov))
        self.means, self.weights = [policy.first @ centre], [{"z": policy.first}]
        if policy.order > 1:
            slope = policy.second @ centre
            self.means.append(slope @ centre + contract(policy.second, self.cov, 2) + policy.risk)
            self.weights.append({"z": 2 * slope, "zz": policy.second})
        if policy.order > 2:
            bend = policy.third @ centre
            slope = policy.risk_slope + 3 * contract(policy.third, self.cov, 2)
            self.means.append((slope + bend @ centre) @ centre)
            weights = {"z": slope + 3 * bend @ centre, "zz": 3 * bend, "zzz": policy.third}
            self.weights.append(weights)


class Stationary(Moments):
    """Any period, under the stationary distribution."""

    def __init__(self, policy: Policy) -> None:
        self._states, n = policy.states, len(policy.states)
        self._motion = policy.first[self._states]
        self._persistence = self._motion[:, :n]
        # For s and r: their covariances with the regressors before them, and their own.
        self._cross: dict[str, Blocks] = {}
        self._own: dict[str, Array] = {}
        impact, carry = self._motion[:, n:] @ policy.loadings, policy.first[:, :n]
        self.cov = _joint_cov(self._solve(impact @ impact.T), policy)
        nothing = policy.steady.where(False)
        self.means, self.weights = [nothing], [{"z": policy.first}]
        if policy.order > 1:
            drift = contract(policy.second, self.cov, 2) + policy.risk
            level = self._solve(drift[self._states])
            self.means.append(carry @ level + drift)
            self.weights.append({"zz": policy.second, "s": carry})
            self._settle("s")
        if policy.order > 2:
            self._prepare_products(policy.second[self._states])
            mixed = 2 * policy.second[:, :, :n]
            slope = policy.risk_slope + mixed @ level + 3 * contract(policy.third, self.cov, 2)
            self.means.append(nothing)
            self.weights.append({"z": slope, "zzz": policy.third, "zs": mixed, "r": carry})
            self._settle("r")

    def _solve(self, forcing: Array) -> Array:
        return fixed_point(forcing, [self._persistence] * forcing.ndim, NOT_STATIONARY)

    def _settle(self, part: str) -> None:
        """Find the covariances of s or r, whose weights were the last to be added."""
        weights = _rows(self.weights[-1], self._states, without=part)
        forcing = self._with_regressors(weights)
        known, cross, carried = dict(forcing), {}, {}
        for name in weights:
            settled = _tidy(name, self._solve(self._advance(known, name)))
            cross[name] = settled.padded(*forcing[name].shape)
            carried[name] = _tidy(name, self._persistence @ cross[name])
            known[name] = forcing[name] + carried[name]
        self._cross[part] = cross
        self._own[part] = self._solve(_dot(known, weights) + _dot(weights, carried))

    def _prepare_products(self, curvature: Array) -> None:
        """The covariance of zs. It needs d[i, a], the part of z[i] s[a] that is linear in the
        shocks, which follows the states' recursion on both axes, forced by z."""
        n, m = self._motion.shape
        self._curvature, persistence = curvature, self._persistence.T
        self._d_forcing = 2 * einsum("ij,ajk->iak", self._motion @ self.cov, curvature)
        with_z = einsum("bjk,ba,ji->iak", self._cross["s"]["zz"][:, :n], persistence, persistence)
        cross = einsum("iak,jbk->iajb", with_z, self._d_forcing)
        fresh = einsum("iak,kl,jbl->iajb", self._d_forcing, self.cov, self._d_forcing)
        d_cov = self._solve(fresh + cross + cross.transpose(2, 3, 0, 1)).padded(m, n, m, n)
        independent = self.cov[:, None, :, None] * self._own["s"][None, :, None, :]
        self._zs_cov = independent + d_cov + d_cov.transpose(2, 1, 0, 3)

    def _with_regressors(self, weights: Blocks) -> Blocks:
        found = [super()._with_regressors(weights)]
        if "zs" in weights:
            mixed, s_zz = weights["zs"], self._cross["s"]["zz"]
            cubic = einsum("kia,ij,apq->kjpq", mixed, self.cov, s_zz)
            found += [
                {"z": einsum("kia,aij->kj", mixed, s_zz), "zs": contract(mixed, self._zs_cov, 2)},
                {"zs": einsum("ki,bij->kjb", weights["z"], s_zz)},
                {"zs": 3 * einsum("kipq,bpq,ij->kjb", weights["zzz"], s_zz, self.cov)},
                {"zzz": symmetrized(cubic, 3)},
            ]
        for part, cross in self._cross.items():
            if part in weights:
                found.append({name: weights[part] @ block for name, block in cross.items()})
                found.append({part: _dot(weights, cross) + weights[part] @ self._own[part]})
        return _merge(*found)

    def _advance(self, known: Blocks, name: str) -> Array:
        """From covariances with this period's regressors, that with the next period's `name`.

        The next shocks, with which nothing is correlated yet, are left out of z.
        """
        if name in ("s", "r"):
            return _dot(known, _rows(self.weights[1 if name == "s" else 2], self._states))
        if name != "zs":
            return transform(known[name], *[self._motion.T] * len(name))
        return combination(
            (1, transform(known["zs"], self._motion.T, self._persistence.T)),
            (1, einsum("kjpq,apq,ij->kia", known["zzz"], self._curvature, self._motion)),
            (1, einsum("kj,iaj->kia", known["z"], self._d_forcing)),
        )

    def autocovariances(self, weights: Blocks, lags: int) -> list[Array]:
        """For each lag from 0, the covariances of the quantities (rows) with their past."""
        known = self._with_regressors(weights)
        found = [_dot(weights, known)]
        for _ in range(lags):
            known = {name: self._advance(known, name).padded(*x.shape) for name, x in known.items()}
            found.append(_dot(weights, known))
        return found
