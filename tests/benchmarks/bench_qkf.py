"""QKF beside the paper's recursion in JAX, for the value and the gradient in every array."""

import numpy as np
import pytensor.tensor as pt

import pymc_nlfilter as nlf
from tests.benchmarks.harness import Result, compiled, difference, jax_value_and_grad, race
from tests.filters.qkf.references import commutation


def arrays(p, n, m):
    """mu, Phi, Sigma, A, B, C and V, for arrays of any library. V is diagonal."""
    shapes, parts, start = [(n,), (n, n), (n, n), (m,), (m, n), (m, n, n), (m,)], [], 0
    for shape in shapes:
        parts.append(p[start : start + np.prod(shape)].reshape(shape))
        start += int(np.prod(shape))
    mu, Phi, root, A, B, C, sd = parts
    return mu, Phi, root @ root.T, A, B, C, np.eye(m) * sd**2


def model(p, n, m):
    mu, Phi, Sigma, A, B, C, V = arrays(p, n, m)
    return nlf.LinearQuadratic(Phi, Sigma, B, V, quadratic=C, state_intercept=mu, obs_intercept=A)


def point(n, m):
    noise = np.random.default_rng(0).standard_normal
    dynamics = [0.1 * noise(n), 0.8 * np.eye(n) + 0.04 * noise((n, n))]
    dynamics.append(0.5 * np.eye(n) + 0.05 * noise((n, n)))
    measurement = [noise(m), noise((m, n)), 0.2 * noise((m, n, n)), np.full(m, 0.5)]
    return np.concatenate([part.ravel() for part in dynamics + measurement])


def jax_loglik(y, n):
    """Table 1, with the noise from Proposition 3.1 rather than the larger matrices of 3.2."""
    import jax
    import jax.numpy as jnp

    both, identity = np.eye(n * n) + commutation(n), np.eye(n)

    def noise(mean, products, Sigma):
        cross = both @ jnp.kron(mean[:, None], Sigma)
        corner = both @ jnp.kron(products, Sigma) @ both + both @ jnp.kron(Sigma, Sigma)
        return jnp.block([[Sigma, cross.T], [cross, corner]])

    def loglik(p):
        mu, Phi, Sigma, A, B, C, V = arrays(p, n, y.shape[1])
        design = jnp.hstack([B, C.reshape(len(C), -1)])
        mixed = jnp.kron(mu[:, None], Phi) + jnp.kron(Phi, mu[:, None])
        F = jnp.block([[Phi, jnp.zeros((n, n * n))], [mixed, jnp.kron(Phi, Phi)]])
        intercept = jnp.concatenate([mu, (jnp.outer(mu, mu) + Sigma).ravel()])

        def step(carry, row):
            Z, P = carry
            loadings = design @ P
            root = jnp.linalg.cholesky(loadings @ design.T + V)
            sides = jnp.column_stack([row - A - design @ Z, loadings])
            white = jax.scipy.linalg.solve_triangular(root, sides, lower=True)
            error, gain = white[:, 0], white[:, 1:]
            Z, P = Z + error @ gain, P - gain.T @ gain
            square = jnp.outer(Z[:n], Z[:n])
            values, vectors = jnp.linalg.eigh(Z[n:].reshape(n, n) - square)
            products = vectors * jnp.maximum(values, 0) @ vectors.T + square
            Z = intercept + F @ jnp.concatenate([Z[:n], products.ravel()])
            P = F @ P @ F.T + noise(Z[:n], Z[n:].reshape(n, n) - Sigma, Sigma)
            term = -0.5 * (error @ error + len(row) * np.log(2 * np.pi))
            return (Z, P), term - jnp.log(jnp.diagonal(root)).sum()

        mean = jnp.linalg.solve(identity - Phi, mu)
        cov = jnp.linalg.solve(np.eye(n * n) - F[n:, n:], Sigma.ravel()).reshape(n, n)
        square = jnp.outer(mean, mean)
        start = jnp.concatenate([mean, (square + cov).ravel()]), noise(mean, square, cov)
        return jax.lax.scan(step, start, y)[1].sum()

    return loglik


def compare(n, m, periods):
    p = point(n, m)
    y = model(pt.constant(p), n, m).simulate(periods, random_seed=1)["observed"].values[0]
    ours, compile_seconds = compiled(nlf.QKF(), lambda q: model(q, n, m), p, y)
    theirs = jax_value_and_grad(jax_loglik(y, n))
    seconds = race(lambda: ours(p), lambda: theirs(p))
    name = f"QKF, {n} states, {m} series, {periods:,} periods"
    return Result(name, "JAX", *seconds, difference(ours(p), theirs(p)), compile_seconds)


def run():
    for sizes in ((3, 6, 500), (5, 5, 1000), (10, 5, 100)):
        yield compare(*sizes)
