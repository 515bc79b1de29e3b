import numpy as np
import pytest

from pymc_nlfilter.tracing.expression import ZERO, apply, exp, log, select, substitute, symbols
from pymc_nlfilter.tracing.landmarks import aligned, folds, is_periodic, landmarks

(X,) = symbols("x", 1)


def crossings(expressions):
    """The whole numbers near which any of them changes sign."""
    x = np.arange(-4.5, 5)
    signs = np.array([[e.value > 0 for e in substitute(expressions, {X: v})] for v in x])
    return (x[1:] - 0.5)[np.diff(signs, axis=0).any(axis=1)].tolist()


@pytest.mark.parametrize(
    ("log_density", "breaks", "peaks", "zeros"),
    [
        (-0.5 * X - 0.5 * (3 * exp(-X / 2)) ** 2, [], [], []),
        (select(X < 1, 0, -abs(X + 2)), [-2, 1], [], []),
        (log(0.1 + exp(-50 * (X - 3) ** 2)), [], [3], [3]),
        (log(0.1 + exp(20 * X - 20 * exp(X))), [], [0], []),
        (-apply("log1p", (X * X - 4) ** 2), [], [], [-2, 0, 2]),
    ],
    ids=["volatility", "a jump and a kink", "a hidden square", "a hidden count", "two modes"],
)
def test_landmarks_change_sign_where_something_happens(log_density, breaks, peaks, zeros):
    found = [crossings(kind) if kind else [] for kind in landmarks(log_density, X)]
    assert found == [breaks, peaks, zeros]


def test_a_shift_leads_to_its_break():
    (shift,) = landmarks(ZERO, X, [apply("max", 3 * X, 6)]).shifts(X)
    assert substitute(shift, {X: 0.5}).item().value == pytest.approx(1.5)


def test_aligned_landmarks_have_equal_lengths_and_mark_the_same():
    one, other = aligned([landmarks(abs(X - 1) + abs(X), X), landmarks(abs(X + 2), X)])
    assert len(one.breaks) == len(other.breaks) == 2
    assert crossings(other.breaks) == [-2]


def test_what_folds():
    assert all(folds(e) for e in (X * X, abs(X - 1), exp(apply("sin", X)), X * (X + 1)))
    assert not any(folds(e) for e in (3 * X, exp(X) * exp(X / 2), apply("tanh", X)))
    assert is_periodic(apply("cos", 2 * X)) and not is_periodic(X * X)
