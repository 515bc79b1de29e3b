"""What a model's functions compute must be what PyTensor computes, or be refused by name."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import zero_grad
from pytensor.tensor.elemwise import Elemwise

import pymc_nlfilter as nlf
from pymc_nlfilter._compat import IS_PYTENSOR_3
from pymc_nlfilter.compiler.program import ArrayFunction
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.tracing.calculus import jacobian, pullback
from pymc_nlfilter.tracing.expression import POINT, ROW, symbols
from pymc_nlfilter.tracing.scalarize import Scalarizer
from tests.support import PLAIN, check_gradient, objective, terms
from tests.tracing.random_graphs import INDEXING, LEFT_TO_PYTENSOR, RULES, Graph

Y = np.array([0.3, -0.1, 0.8, 1.5, -0.7, 0.2])
U = np.array([0.0, 1, 0, 1, 1, 0])
TABLE = pt.constant(np.array([1.0, 2.0]))
GRAPHS_A_ROUND = 10


def random_graph(seed, inputs, rules):
    """Each round of seeds uses every rule."""
    round_number, share = divmod(seed, GRAPHS_A_ROUND)
    graph = Graph(seed, inputs)
    for i in np.random.default_rng(round_number).permutation(len(rules))[share::GRAPHS_A_ROUND]:
        graph.grow(rules[i])
    return pt.concatenate(graph.made), graph.rng


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(GRAPHS_A_ROUND))
def test_random_graphs_of_states_and_data(seed):
    x, u = pt.tensor("x", shape=(4,)), pt.tensor("u", shape=(4,))
    output, rng = random_graph(seed, [x, u], RULES + 2 * INDEXING)
    states, row = symbols("x", 4), symbols("row", 4, ROW)
    traced = Scalarizer({x: states, u: row})(output)
    weights = rng.normal(size=len(traced))
    slope = pt.grad(output @ weights, x, disconnected_inputs="ignore")
    reference = pytensor.function([x, u], [output, slope], mode=PLAIN, on_unused_input="ignore")
    slopes = pullback(traced, weights, states), jacobian([weights @ traced], states)
    points = rng.normal(size=(8, 6))
    for point, got in zip(points.T, ArrayFunction([states, row], [traced, slopes])(points).T):
        value, gradient = reference(point[:4], point[4:])
        np.testing.assert_allclose(got, np.r_[value, gradient, gradient], rtol=1e-9, atol=1e-10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(100, 100 + GRAPHS_A_ROUND))
def test_random_graphs_of_parameters(seed):
    p, data = pt.tensor("p", shape=(4,)), pytensor.shared(np.zeros(4), shape=(4,))
    output, rng = random_graph(seed, [p, data], RULES[::4] + INDEXING + LEFT_TO_PYTENSOR)
    level = pt.arcsinh(output) @ rng.normal(size=output.type.shape)
    ssm = nlf.LinearQuadratic(0.0, 0.75, 1.0, 0.25, obs_intercept=level)
    values = [nlf.Kalman().loglik(ssm, [0.0])[0], -0.5 * (level**2 + np.log(2 * np.pi))]
    both = [pt.concatenate([[v], pt.grad(v, p, disconnected_inputs="ignore")]) for v in values]
    function = pytensor.function([p], both, mode=PLAIN, on_unused_input="ignore")
    for point in rng.normal(size=(4, 2, 4)):
        data.set_value(point[1])
        np.testing.assert_allclose(*function(point[0]), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    ("update", "index", "right"),
    [(pt.inc_subtensor, [0, 0, 1], -33.192), (pt.set_subtensor, [2, 0, 1], -29.019)],
)
def test_an_index_array_in_data(update, index, right):
    with pm.Model():
        loadings = update(pt.zeros(3)[pm.Data("i", np.array(index))], pm.Normal("b", shape=3))
    ssm = nlf.LinearQuadratic(0.8, 0.2, loadings[:, None], 0.5)
    result = nlf.Kalman().filter(ssm, np.c_[Y, Y[::-1], 2 * Y], at={"b": np.array([1.0, 2, 3])})
    assert result["loglik"].sum().item() == pytest.approx(right, abs=1e-3)


def translated(graph, points, depends=ROW):
    k, (symbol,) = pt.dscalar(), symbols("row", 1, depends)
    traced = Scalarizer({k: np.array(symbol)})(graph(k))
    return ArrayFunction([symbol], traced)(np.array([points], dtype=float)).T


@pytest.mark.parametrize(
    ("graph", "points", "right"),
    [
        (lambda k: TABLE[k.astype("int64")], [-3, -2, -1, 0, 1, 2], [np.nan, 1, 2, 1, 2, np.nan]),
        (lambda k: pt.set_subtensor(TABLE[k.astype("int64")], 5)[0], [-2, 1, 2], [5, 1, np.nan]),
        (lambda k: k.astype("int64") & 6, [3, -1, 13, 2.0**60], [2, 6, 4, np.nan]),
        (lambda k: (k > 1) + (k > 3), [0, 2, 4], [0, 1, 1]),
        (lambda k: pt.switch(k, 100, 1).astype("int8") * np.int8(2), [0, 1], [2, -56]),
        (lambda k: k % np.float64(0.1), [1, -1], [1 % 0.1, -1 % 0.1]),
        (lambda k: k // np.float64(0.1), [1, -1], [9, -10]),
        (lambda k: pt.floor(pt.log10(k)), [999, 1000], [2, 3]),
        (lambda k: pt.floor(2.0**k), [3, 11, 29], [8, 2**11, 2**29]),
        (lambda k: pt.sign(k), [-2, 0, 3, np.nan], [-1, 0, 1, np.nan]),
    ],
)
def test_edges(graph, points, right):
    np.testing.assert_array_equal(translated(graph, points)[:, 0], right)


class Exp(pytensor.scalar.Exp):
    def impl(self, x):
        return 2 * np.exp(x)


@pytest.mark.parametrize(
    ("graph", "name"),
    [
        (lambda k: TABLE[k.astype("int64") :].sum(), "Subtensor with a variable slice"),
        (lambda k: TABLE[k < TABLE].sum(), "Subtensor with a variable mask"),
        (lambda k: pt.alloc(1.0, k.astype("int64")).sum(), "Alloc with a variable size"),
        (lambda k: pt.cumsum((k < TABLE).astype("int8")), "CumOp on int8"),
        (lambda k: abs(k + pt.constant(1j)), "complex"),
        (zero_grad, "ZeroGrad"),
        (Elemwise(Exp(*[] if IS_PYTENSOR_3 else [pytensor.scalar.upgrade_to_float])), "Exp"),
    ],
)
def test_refusals(graph, name):
    with pytest.raises(ModelError, match=name):
        translated(graph, [0], POINT)


def observed_through(mean, a=0.8):
    return nlf.StateSpace(
        lambda x, w: a * x[0] + 0.4 * w[0],
        lambda x, u: pm.Normal.dist(mean(x[0], u[0]), 0.5),
        pm.Normal.dist(-0.3, 0.6),
    )


def test_a_size_that_follows_the_data_s_values_is_fixed_where_it_meets_the_state():
    def build(ones):
        return nlf.StateSpace(
            lambda x, w: 0.8 * x + w,
            lambda x: pm.MvNormal.dist(pt.alloc(x[0], ones.shape[0]), pt.diag(0.5 * ones)),
            pm.Normal.dist(0, 1),
        )

    models = map(build, (pt.ones(pytensor.shared(2)), pt.ones(2)))
    np.testing.assert_allclose(*(terms(nlf.Kalman(), ssm, np.c_[Y, U]) for ssm in models))


def test_a_stopped_gradient_stays_stopped():
    def build(p):
        return observed_through(lambda x, u: x + zero_grad(p[0]) * p[1])

    _, gradient = objective(nlf.Kalman(), build, 2, Y, inputs=U)([0.5, 0.7])
    assert gradient[0] == 0 != gradient[1]


ZERO_DATA = pytensor.shared(0.0)
PINNED = {
    "root of an input": lambda p, x, u: pt.sqrt(p[0] * u),
    "power of an input": lambda p, x, u: (u / p[0]) ** p[1],
    "root of zero data": lambda p, x, u: x + pt.sqrt(p[0] * ZERO_DATA),
    "state under the root": lambda p, x, u: pt.sqrt(u * pt.exp(p[0] * x) + u * x**2),
    "floored state": lambda p, x, u: pt.sqrt(pt.maximum(x, 0)),
    "clipped state": lambda p, x, u: (p[0] * pt.clip(x, 0, 5)) ** p[1],
    "switched state": lambda p, x, u: pt.sqrt(pt.switch(x > 0, p[0] * x, 0)),
    "undefined branch": lambda p, x, u: pt.switch(u > 5, pt.exp(x * pt.log(-p[0])), x),
}


@pytest.mark.parametrize("filter", [nlf.EKF(), nlf.CDKF()], ids=str)
@pytest.mark.parametrize("name", PINNED)
@pytest.mark.filterwarnings("ignore::pymc_nlfilter.ApproximationWarning")
def test_zeros_under_a_root(name, filter):
    def build(p):
        return observed_through(lambda x, u: x + PINNED[name](p, x, u), a=p[2])

    check_gradient(filter, build, [0.8, 0.6, 0.7], Y, inputs=U, step=1e-5)


@pytest.mark.parametrize("name", sorted(PINNED.keys() - {"root of zero data", "undefined branch"}))
def test_the_chain_rule_itself_gives_zero_there(name):
    v, elements = pt.tensor(shape=(4,)), np.r_[symbols("x", 3), symbols("row", 1, ROW)]
    traced = Scalarizer({v: elements})(PINNED[name](v, v[2], v[3]))
    first = jacobian(traced, elements[:3])
    slopes = first, pullback(traced, 1, elements[:3]), pullback(first, np.ones(3), elements[:3])
    assert not ArrayFunction(elements, slopes)(np.array([[0.8], [0.6], [-0.3], [0.0]])).any()


def test_an_infinite_slope_does_not_leave_the_op():
    def build(p):
        return observed_through(lambda x, u: x + pt.sqrt(p[0]), a=p[1])

    function = objective(nlf.Kalman(), build, 2, Y, inputs=U)
    (value, gradient), (_, nearby) = function([0, 0.8]), function([1e-20, 0.8])
    assert value == pytest.approx(terms(nlf.Kalman(), build([0.0, 0.8]), Y, inputs=U).sum())
    assert 1e3 < gradient[0] < nearby[0]
    assert gradient[1] == pytest.approx(nearby[1])


@pytest.mark.parametrize("use", [lambda v: v, lambda v: v.values], ids=["itself", "values"])
def test_variables_with_dims(use):
    dims = pytest.importorskip("pymc.dims")

    def build(mu, scales):
        volatility = nlf.models.stochastic_volatility(mu, 0.9, scales.sum())
        shifted = observed_through(lambda x, u: x, a=mu / 2)
        return nlf.Quadrature().loglik(volatility, Y) + nlf.Kalman().loglik(
            shifted, Y, inputs=U
        ), volatility

    with pm.Model(coords={"k": ["a", "b"]}) as model:
        loglik, ssm = build(use(dims.Normal("mu", 0, 2)), use(dims.Normal("s", dims="k") ** 2))
        term = pm.Potential("y", loglik)
    point = {"mu": np.array(0.4), "s": np.array([0.3, 0.5])}
    right, plain = build(0.4, point["s"] ** 2)
    logp = model.compile_logp([term], mode="FAST_COMPILE")(point)
    assert logp == pytest.approx(right.sum().eval(mode=PLAIN))
    assert np.isfinite(model.compile_dlogp(mode="FAST_COMPILE")(point)).all()
    filtered = (nlf.Quadrature().filter(m, Y, at=point)["loglik"] for m in (ssm, plain))
    np.testing.assert_allclose(*filtered)
