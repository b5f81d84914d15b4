"""An equation among a fit's reported quantities, as a function of them. No text is executed."""

import ast
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from atsm_bayes.errors import SpecificationError
from atsm_bayes.inference.prior.restrictions import Elements
from atsm_bayes.support.types import Array, Indices

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A name that a bracket follows is a function's.
_TOKEN = re.compile(rf"({_NUMBER})|([^\W\d]\w*\b(?!\s*\()\s*(?:\[[^\]]*\])?)")
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LONGEST = 2000


def _unreadable(equation: Any) -> SpecificationError:
    return SpecificationError(
        f"Cannot read the hypothesis {equation!r}: give an equation such as 'theta_P = theta_Q' or "
        "'kappa_P * theta_P = 0.5', or a list of them. It may use + - * / **, exp, log and sqrt."
    )


def both_sides(elements: Elements, equation: Any) -> Callable[[Array], Array]:
    """From a stack of all the elements' values to (side, row, scalar restriction)."""
    sides = re.split("==?", equation) if isinstance(equation, str) else []
    if len(sides) != 2 or len(equation) > _LONGEST:
        raise _unreadable(equation)
    terms: dict[str, float | Indices] = {}

    def placeholder(match: re.Match[str]) -> str:
        name = f"term{len(terms)}"
        terms[name] = float(match[1]) if match[1] else elements.select(match[2].strip())
        return f" {name} "

    def value(node: ast.expr, rows: Array) -> Array:
        match node:
            case ast.Name(name) if name in terms:
                term = terms[name]
                return np.full((len(rows), 1), term) if isinstance(term, float) else rows[:, term]
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](value(left, rows), value(right, rows))
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](value(operand, rows))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument, rows))
        raise _unreadable(equation)

    texts = [" ".join(_TOKEN.sub(placeholder, x).replace("^", "**").split()) for x in sides]
    if len(sizes := sorted({np.size(term) for term in terms.values()} - {1})) > 1:
        raise SpecificationError(
            f"The terms of {equation!r} have {' and '.join(map(str, sizes))} elements: give each "
            "one element, or as many as the others."
        )

    @np.errstate(all="ignore")
    def evaluate(rows: Array) -> Array:
        return np.array(np.broadcast_arrays(*(value(tree, rows) for tree in trees)))

    try:
        if not all(re.fullmatch(r"[\w\s()*/+-]+", text) for text in texts):
            raise _unreadable(equation)
        trees = [ast.parse(text, mode="eval").body for text in texts]
        evaluate(np.ones((1, len(elements.labels))))
    except (SyntaxError, RecursionError):
        raise _unreadable(equation) from None
    return evaluate
