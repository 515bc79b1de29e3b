"""Turn a parsed formula into an expression. A scope says what its names mean."""

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

from lark import Token, Tree

from pymc_nlfilter.dsge.reader.statements import Statement
from pymc_nlfilter.tracing.expression import Expr, apply, constant, exp, log


def _not(x: Expr) -> Expr:
    return apply("eq", x, 0)


def _unary(op: str) -> Callable[[Expr], Expr]:
    return lambda x: apply(op, x)


def _normcdf(x: Expr, mean: Any = 0.0, sd: Any = 1.0) -> Expr:
    return 0.5 * apply("erfc", (mean - x) / (sd * math.sqrt(2)))


def _normpdf(x: Expr, mean: Any = 0.0, sd: Any = 1.0) -> Expr:
    return exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * math.sqrt(2 * math.pi))


OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": functools.partial(apply, "eq"),
    **dict.fromkeys(("!=", "~="), lambda a, b: _not(apply("eq", a, b))),
    **dict.fromkeys(("&", "&&"), operator.and_),
    **dict.fromkeys(("|", "||"), operator.or_),
}
PREFIXES: dict[str, Callable[[Expr], Expr]] = {
    "+": lambda x: x,
    "-": operator.neg,
    **dict.fromkeys("!~", _not),
}
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME_NAME = "exp log log1p expm1 sqrt abs sign erf erfc erfinv gamma gammaln floor ceil"
FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **{name: _unary(name) for name in (*_SAME_NAME.split(), *_TRIGONOMETRIC)},
    **{f"a{name}": _unary(f"arc{name}") for name in _TRIGONOMETRIC},
    "ln": log,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "cbrt": lambda x: apply("sign", x) * abs(x) ** (1 / 3),
    "round": lambda x: apply("sign", x) * apply("floor", abs(x) + 0.5),
    "max": lambda a, b: apply("max", a, b),
    "min": lambda a, b: apply("min", a, b),
    "normcdf": _normcdf,
    "normpdf": _normpdf,
    "logncdf": lambda x, mean=0.0, sd=1.0: _normcdf(log(x), mean, sd),
    "lognpdf": lambda x, mean=0.0, sd=1.0: _normpdf(log(x), mean, sd) / x,
    "norminv": lambda p, mean=0.0, sd=1.0: mean - sd * math.sqrt(2) * apply("erfcinv", 2 * p),
}
_CONSTANTS = {"inf": math.inf, "nan": math.nan}


@functools.cache
def _takes(name: str, count: int) -> bool:
    arguments = inspect.signature(FUNCTIONS[name]).parameters.values()
    return sum(a.default is a.empty for a in arguments) <= count <= len(arguments)


class Scope:
    """The meaning of names in one statement. Subclasses handle theirs, and defer the others."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement

    def unknown(self, token: Token, reason: str) -> Expr:
        """What becomes of something that the reader cannot evaluate."""
        raise self.statement.error(reason, token)

    def undefined(self, name: Token) -> str:
        """The reason to give for a name that means nothing here."""
        return f"`{name}` has no value here."

    def name(self, name: Token) -> Expr:
        if name.lower() in _CONSTANTS:
            return constant(_CONSTANTS[name.lower()])
        return self.unknown(name, self.undefined(name))

    def call(self, name: Token, arguments: list[Expr]) -> Expr:
        if name.lower() not in FUNCTIONS:
            return self.unknown(name, self.undefined_function(name))
        if not _takes(name.lower(), len(arguments)):
            return self.unknown(name, f"`{name}` does not take {len(arguments)} argument(s).")
        return FUNCTIONS[name.lower()](*arguments)

    def operate(self, symbol: Token, left: Expr, right: Expr) -> Expr:
        return OPERATORS[symbol.lstrip(".")](left, right)

    def undefined_function(self, name: Token) -> str:
        return f"`{name}(...)` needs MATLAB, which is not run."

    def member(self, path: list[Token], arguments: list[Expr] | None) -> Expr:
        """A string, or `name.field` and `name.field(...)`."""
        return self.unknown(path[0], f"`{''.join(path)[:40]}` needs MATLAB, which is not run.")

    def expectation(self, name: Token, arguments: list[Expr], operand: Expr) -> Expr:
        return self.unknown(name, f"Syntax error: an operator is missing after `{name}(...)`.")

    def build(self, tree: Tree) -> Expr:
        """The expression, built from the leaves up so that no depth can overflow the stack."""
        built: dict[int, Any] = {}
        for node in tree.iter_subtrees():
            parts = [built[id(c)] if isinstance(c, Tree) else c for c in node.children]
            built[id(node)] = self._combine(node, parts)
        return built[id(tree)]

    def _combine(self, node: Any, parts: list[Any]) -> Any:
        match node.data:
            case "number":
                return constant(float(parts[0].lower().replace("d", "e")))
            case "name":
                return self.name(*parts)
            case "arguments":
                return parts
            case "call":
                return self.call(*parts)
            case "expectation":
                return self.expectation(*parts)
            case "prefix" | "signed":
                return PREFIXES[parts[0]](parts[1])
            case "matlab":
                arguments = parts.pop() if isinstance(parts[-1], list) else None
                return self.member(parts, arguments)
            case "power" if any(c.data == "signed" for c in node.children[2:-1:2]):
                return self.unknown(
                    parts[1], "Dynare and MATLAB read `a^-b^c` differently. Add parentheses."
                )
        value = parts[0]
        for symbol, operand in zip(parts[1::2], parts[2::2]):
            value = self.operate(symbol, value, operand)
        return value
