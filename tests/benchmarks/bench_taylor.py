"""Value and gradient of Romero's five-state model, 792 periods, beside its closed form in JAX.

The closed form is worked out by hand for this one model, so it is the hardest peer there is.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_nlfilter as nlf
from tests.benchmarks.harness import Result, compiled, difference, jax_value_and_grad, race

# The two medians, the VAR's matrix, and the lower triangle of the shocks' loadings.
POINT = np.array([0.6, 3.8, 0.87, 0.09, -0.09, 0.85, -0.01, 0.07, -0.06, -0.1, 0.15])
START = np.diag([0.1, 0.1, 1.0, 0.1, 0.1])


def matrices(p, stack):
    def matrix(*rows):
        return stack([stack([entry + 0 * p[0] for entry in row]) for row in rows])

    lagged = [0, 0, 0, 1, 0], [0, 0, 0, 0, 1], [0] * 5
    transition = matrix(*lagged, [0, 0, 0, p[2], p[3]], [0, 0, 0, p[4], p[5]])
    return transition, matrix([0] * 3, [0] * 3, [1, 0, 0], [p[6], p[7], 0], [p[8], p[9], p[10]])


def five_states(p):
    transition, loadings = matrices(p, pt.stack)
    return nlf.StateSpace(
        lambda x, w: transition @ x + loadings @ w,
        lambda x: p[0] * pt.exp(x[0]) + p[1] * pt.exp(x[1]) * x[2],
        pm.MvNormal.dist(np.zeros(5), START),
        shocks=3,
    )


def jax_closed_form(y):
    import jax
    import jax.numpy as jnp

    def loglik(p):
        transition, loadings = matrices(p, jnp.stack)
        noise = loadings @ loadings.T

        def step(carry, y):
            mean, cov = carry
            premium = p[0] * jnp.exp(mean[0] + cov[0, 0] / 2)
            level, shock = p[1] * jnp.exp(mean[1] + cov[1, 1] / 2), mean[2] + cov[1, 2]
            expected = premium + level * shock
            square = premium**2 * jnp.exp(cov[0, 0])
            square += 2 * premium * level * jnp.exp(cov[0, 1]) * (shock + cov[0, 2])
            square += level**2 * jnp.exp(cov[1, 1]) * ((shock + cov[1, 2]) ** 2 + cov[2, 2])
            variance, error = square - expected**2, y - expected
            cross = cov[0] * premium + cov[1] * level * shock + cov[2] * level
            mean, cov = mean + cross * error / variance, cov - jnp.outer(cross, cross) / variance
            following = transition @ mean, transition @ cov @ transition.T + noise
            return following, jnp.log(2 * np.pi * variance) + error**2 / variance

        return -0.5 * jax.lax.scan(step, (jnp.zeros(5), jnp.array(START)), y)[1].sum()

    return jax_value_and_grad(loglik)


def run():
    y = five_states(POINT * 1.02).simulate(792, random_seed=1)["observed"].values[0, :, 0]
    peer = jax_closed_form(y)
    for filter in (nlf.Taylor(10, moments="truncated"), nlf.Taylor(10)):
        ours, compile_seconds = compiled(filter, five_states, POINT, y)
        seconds = race(lambda ours=ours: ours(POINT), lambda: peer(POINT))
        gap = difference(ours(POINT), peer(POINT))
        yield Result(f"{filter}, five states", "closed form in JAX", *seconds, gap, compile_seconds)
