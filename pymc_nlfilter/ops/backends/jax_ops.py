"""The Ops inside a graph that JAX runs, as NumPyro and BlackJAX do: callbacks to the kernels.

JAX needs every shape in advance, and a workspace's is not known. So the workspace stays on this
side, and the gradient's callback runs the forward pass again if it does not find it.
"""

import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.ops.compiled import CurvatureOp, FreshGradientOp, GradientOp, TermsOp, ValueOp
from pymc_nlfilter.ops.cosines import CosineOp


def _call(function: Any, lengths: Any, *arguments: Any) -> Any:
    """Call `function`, whose results are vectors of these `lengths`.

    Doubles cross as pairs of integers: JAX runs callbacks in threads that may not have its
    64-bit setting.
    """

    def on_host(*bits: Any) -> Any:
        doubles = [np.ascontiguousarray(part).view(np.float64)[..., 0] for part in bits]
        return [result.view(np.uint32).reshape(-1, 2) for result in function(*doubles)]

    shapes = [jax.ShapeDtypeStruct((length, 2), jnp.uint32) for length in lengths]
    bits = [
        jax.lax.bitcast_convert_type(jnp.asarray(a, jnp.float64), jnp.uint32) for a in arguments
    ]
    results = jax.pure_callback(on_host, shapes, *bits, vmap_method="sequential")
    return [jax.lax.bitcast_convert_type(result, jnp.float64) for result in results]


class _Host:
    """A function that remembers each thread's last workspace."""

    def __init__(self, function: CompiledFunction) -> None:
        self._function, self._last = function, threading.local()

    def value(self, parameters: Floats, rows: Floats) -> list[Floats]:
        terms, workspace = self._function.value(parameters, rows)
        self._last.run = parameters.tobytes(), rows.tobytes(), workspace
        return [terms]

    def gradient(self, parameters: Floats, rows: Floats, terms_bar: Floats) -> list[Floats]:
        if getattr(self._last, "run", ())[:2] != (parameters.tobytes(), rows.tobytes()):
            self.value(parameters, rows)
        return [self._function.gradient(parameters, rows, self._last.run[2], terms_bar)]


def _differentiable(op: Any) -> tuple[Any, Any]:
    """The terms and their gradient, as JAX functions that have reverse-mode derivatives."""
    host = _Host(op.function)

    @jax.custom_vjp
    def value(parameters: Any, rows: Any) -> Any:
        return _call(host.value, [len(rows)], parameters, rows)[0]

    @jax.custom_vjp
    def gradient(parameters: Any, rows: Any, terms_bar: Any) -> Any:
        length = len(parameters) + op.function.program.rows_vary * rows.size
        return _call(host.gradient, [length], parameters, rows, terms_bar)[0]

    def split(flat: Any, parameters: Any, rows: Any) -> tuple[Any, Any]:
        count = len(parameters)
        return flat[:count], flat[count:].reshape(rows.shape) if op.rows_vary else None

    def value_pullback(inputs: Any, terms_bar: Any) -> Any:
        op.require_gradient()
        return split(gradient(*inputs, terms_bar), *inputs)

    def gradient_pullback(inputs: Any, direction: Any) -> Any:
        changes = _curvature(op)(*inputs, direction)
        return *split(changes[0], *inputs[:2]), changes[1]

    value.defvjp(lambda *inputs: (value(*inputs), inputs), value_pullback)
    gradient.defvjp(lambda *inputs: (gradient(*inputs), inputs), gradient_pullback)
    return value, gradient


@jax_funcify.register(ValueOp)
def _value(op: ValueOp, **kwargs: Any) -> Any:
    value, _ = _differentiable(op)
    return lambda parameters, rows: (value(parameters, rows), jnp.zeros(1))


@jax_funcify.register(GradientOp)
def _gradient(op: GradientOp, **kwargs: Any) -> Any:
    _, gradient = _differentiable(op)
    return lambda parameters, rows, workspace, terms_bar: gradient(parameters, rows, terms_bar)


@jax_funcify.register(TermsOp)
def _terms(op: TermsOp, **kwargs: Any) -> Any:
    return _differentiable(op)[0]


@jax_funcify.register(FreshGradientOp)
def _fresh_gradient(op: FreshGradientOp, **kwargs: Any) -> Any:
    return _differentiable(op)[1]


@jax_funcify.register(CurvatureOp)
def _curvature(op: CurvatureOp, **kwargs: Any) -> Any:
    return lambda *inputs: _call(op.function.curvature, [len(inputs[3]), len(inputs[2])], *inputs)


@jax_funcify.register(CosineOp)
def _cosines(op: CosineOp, **kwargs: Any) -> Any:
    transform = jax.scipy.fft.dct if op.to_waves else jax.scipy.fft.idct
    return lambda values: transform(values, norm="ortho", axis=0)
