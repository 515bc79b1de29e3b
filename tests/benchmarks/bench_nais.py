"""Value and gradient of NAIS for trend inflation, beside the same scheme in JAX.

JAX is handed the same random numbers ready-made, while ours draws them on every call.
"""

import numpy as np

import pymc_nlfilter as nlf
from pymc_nlfilter.filters.nais import rules
from pymc_nlfilter.filters.nais.kernels.contract import BATCH, NaisSizes
from pymc_nlfilter.filters.nais.kernels.density import fitted_density
from pymc_nlfilter.filters.nais.kernels.draws import draw_paths, lay_out_batch
from pymc_nlfilter.native.workspace import measuring, named, used, within
from pymc_nlfilter.statespace.model import bind
from tests.benchmarks.harness import Result, compiled, difference, jax_value_and_grad, race
from tests.filters.nais.support import inflation

POINT = np.array([0.4, 0.3])
DRAWS, ITERATIONS, DAMPING, FLOOR, REACH = 200, 15, 0.7, 0.005, 2.0
INITIAL_MEAN = np.array([0.0, -1.0])


def ucsv(p):
    return nlf.models.ucsv(p[0], p[1])


def our_noise(y):
    """(periods, 2, draws)."""
    model, data = bind(ucsv(POINT), y, None)
    likelihood = nlf.NAIS()._engine(model).likelihood
    problem, sizes = likelihood.problem(np.empty(0), data.rows), named(NaisSizes, likelihood.sizes)
    lay_out_batch.py_func(room := measuring(), sizes, len(y), 0)
    buffer, density, noise = np.empty(used(room)), fitted_density(*problem), []
    for index in range(DRAWS // BATCH):
        draw_paths(*problem, density, index, buffer)
        batch = lay_out_batch.py_func(within(buffer), sizes, len(y), 0)
        noise.append(batch.noise.reshape(-1, 2, BATCH)[:-1].copy())
    return np.concatenate(noise, axis=-1)


def jax_nais(y, noise):
    """Only the recursions are scans. Whatever can be done for all periods at once is, and 2 x 2
    algebra is written elementwise so that XLA fuses it."""
    import jax
    import jax.numpy as jnp

    z, weights = rules.choose(None, 2, uses_scores=True)
    identity = np.eye(2)

    def product(a, b):
        return a[..., :, :1] * b[..., :1, :] + a[..., :, 1:] * b[..., 1:, :]

    def flip(a):
        return jnp.swapaxes(a, -1, -2)

    def matrix(a, b, c, d):
        return jnp.stack([jnp.stack([a, b], -1), jnp.stack([c, d], -1)], -2)

    def determinant(a):
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]

    def inverse(a):
        cofactors = matrix(a[..., 1, 1], -a[..., 0, 1], -a[..., 1, 0], a[..., 0, 0])
        return cofactors / determinant(a)[..., None, None]

    def cholesky(a):
        first = jnp.sqrt(a[..., 0, 0])
        below = a[..., 1, 0] / first
        return matrix(first, 0 * first, below, jnp.sqrt(a[..., 1, 1] - below**2))

    def floored(x):
        square = product(x, x) + FLOOR**2 * identity
        root = jnp.sqrt(determinant(square))
        root = (square + root * identity) / jnp.sqrt(jnp.trace(square) + 2 * root)
        return root - 0.5 * (root - x) / (1 + (0.5 * jnp.trace(root - x)) ** 2)

    def kalman(variances):
        def step(carry, period):
            (mean, variance), (y, (cycle, trend)) = carry, period
            error, precision = y - mean, 1 / (variance + cycle)
            gain = variance * precision
            return (mean + gain * error, cycle * gain + trend), (error, precision, gain)

        start = jnp.zeros(variances.shape[-1]), jnp.full(variances.shape[-1], 100.0)
        return jax.lax.scan(step, start, (y, variances))[1]

    def scores(h):
        def step(carry, period):
            (r, n), (error, precision, gain) = carry, period
            return (error * precision + (1 - gain) * r, precision + (1 - gain) ** 2 * n), carry

        variances = jnp.exp(h)
        error, precision, gain = filtered = kalman(variances)
        r, n = jax.lax.scan(step, (jnp.zeros(h.shape[-1]),) * 2, filtered, reverse=True)[1]
        u, d = error * precision - gain * r, precision + gain**2 * n
        return 0.5 * variances * jnp.stack([u**2 - d, r**2 - n], axis=1)

    def tilts(centre, spread, noise_precision):
        def step(ahead, period):
            slope, curvature, spread, whitener, gap, noise_precision = period
            total = floored(curvature + product(flip(spread), product(ahead[1], spread)))
            precision, slope = product(flip(whitener), product(total, whitener)), slope + ahead[0]
            own = inverse(noise_precision + precision)
            kept = product(noise_precision, own)
            back = product(kept, slope - product(precision, gap)), product(kept, precision)
            return back, (slope, precision, own)

        weighted = scores(centre + product(spread, z)) * weights
        slopes = product(flip(spread), weighted @ z.T)
        sites = weighted.sum(-1, keepdims=True), -0.5 * (slopes + flip(slopes))
        periods = *sites, spread, inverse(spread), gaps(centre), noise_precision
        return jax.lax.scan(step, (jnp.zeros((2, 1)), jnp.zeros((2, 2))), periods, reverse=True)[1]

    def gaps(path):
        first = jnp.broadcast_to(INITIAL_MEAN[:, None], path[:1].shape)
        return jnp.concatenate([first, path[:-1]]) - path

    def recursion(centre, slope, precision, own):
        """h[t] has the mean `transition @ h[t-1] + shift`."""
        return identity - product(own, precision), product(own, slope + product(precision, centre))

    def loglik(sigma):
        sd = jnp.tile(sigma, (len(y), 1)).at[0].set(1.0)
        noise_precision = identity / sd[..., None] ** 2

        def start(variance, sd):
            return (1 / (1 / (variance + sd**2) + 1),) * 2

        def marginals(carry, period):
            (mean, cov), (transition, shift, own) = carry, period
            cov = product(product(transition, cov), flip(transition)) + own
            return ((product(transition, mean) + shift, cov),) * 2

        def iterate(placement, _):
            centre, spread = placement
            tilt = tilts(centre, spread, noise_precision)
            first = INITIAL_MEAN[:, None], jnp.zeros((2, 2))
            mean, cov = jax.lax.scan(marginals, first, (*recursion(centre, *tilt), tilt[2]))[1]
            step = mean - centre
            step /= jnp.sqrt(1 + (step / REACH) ** 2)
            return (centre + DAMPING * step, spread + DAMPING * (cholesky(cov) - spread)), None

        def draw(last, period):
            return (product(period[0], last) + period[1],) * 2

        spread = identity * jnp.sqrt(jax.lax.scan(start, jnp.zeros(2), sd)[1])[..., None]
        placement = jnp.tile(INITIAL_MEAN[:, None], (len(y), 1, 1)), spread
        centre, spread = jax.lax.scan(iterate, placement, length=ITERATIONS - 1)[0]
        tilt = tilts(centre, spread, noise_precision)
        transition, shift = recursion(centre, *tilt)
        root = flip(inverse(cholesky(noise_precision + tilt[1])))
        first = jnp.tile(INITIAL_MEAN[:, None], DRAWS)
        h = jax.lax.scan(draw, first, (transition, shift + product(root, noise)))[1]
        error, precision, _ = kalman(jnp.exp(h))
        log_weights = (
            0.5 * (jnp.log(precision / (2 * np.pi)) - error**2 * precision).sum(0)
            + 0.5 * (noise**2 - (gaps(h) / sd[..., None]) ** 2).sum((0, 1))
            + jnp.log(determinant(root) / sd.prod(1)).sum()
        )
        correction = (DRAWS * (jax.nn.softmax(log_weights) ** 2).sum() - 1) / (2 * (DRAWS - 1))
        return jax.nn.logsumexp(log_weights) - np.log(DRAWS) + correction

    return jax_value_and_grad(loglik)


def run():
    y = inflation()
    ours, compile_seconds = compiled(nlf.NAIS(), ucsv, POINT, y)
    theirs = jax_nais(y, our_noise(y))
    seconds = race(lambda: ours(POINT), lambda: theirs(POINT))
    name = "NAIS, trend inflation, 202 periods, 200 draws"
    yield Result(name, "JAX", *seconds, difference(ours(POINT), theirs(POINT)), compile_seconds)
