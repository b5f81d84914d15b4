"""Symbolic scalars. A tensor is a NumPy object array of these, with plain floats where known."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from atsm_bayes.tape import machine as m

INPUT, RESULT = -1, -2

_ON_CONSTANTS: dict[int, Callable[..., Any]] = {
    m.ADD: np.add,
    m.SUB: np.subtract,
    m.MUL: np.multiply,
    m.DIV: np.divide,
    m.NEG: np.negative,
    m.EXP: np.exp,
    m.LOG: np.log,
    m.SQRT: np.sqrt,
    m.LOG1P: np.log1p,
    m.EXPM1: np.expm1,
    m.POW: np.power,
    m.TANH: np.tanh,
    m.ABS: np.abs,
    m.SIGN: np.sign,
    m.SOFTPLUS: lambda a: np.logaddexp(0.0, a),
    m.SIGMOID: special.expit,
    m.LGAMMA: special.gammaln,
    m.MAX: np.maximum,
    m.MIN: np.minimum,
    m.LESS: np.less,
    m.LESS_EQUAL: np.less_equal,
    m.EQUAL: np.equal,
    m.KEEP_IF: lambda a, b: a if b else 0.0,
}


class Term:
    """An input, an element of a call's result, or an operation on earlier terms and floats."""

    __slots__ = ("code", "live", "moves", "operands", "recording", "slot")

    def __init__(
        self, recording: "Recording", code: int, operands: tuple[Any, ...], moves: bool
    ) -> None:
        self.recording, self.code, self.operands = recording, code, operands
        #: Whether it depends on the tape's argument, and not on the data alone.
        self.moves = moves
        self.live, self.slot = False, -1

    def __add__(self, other: Any) -> Any:
        return self if other == 0 else apply(m.ADD, self, other)

    def __mul__(self, other: Any) -> Any:
        # Folding 0 * x to 0 is what makes triangular and padded matrices cheap.
        return 0.0 if other == 0 else self if other == 1 else apply(m.MUL, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self if other == 0 else apply(m.SUB, self, other)

    def __rsub__(self, other: Any) -> Any:
        return -self if other == 0 else apply(m.SUB, other, self)

    def __truediv__(self, other: Any) -> Any:
        return self if other == 1 else apply(m.DIV, self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return 0.0 if other == 0 else apply(m.DIV, other, self)

    def __neg__(self) -> Any:
        return self.operands[0] if self.code == m.NEG else apply(m.NEG, self)


@dataclass(eq=False)
class Call:
    """A call to compiled code. `entry` has the address, and must outlive the tape."""

    entry: Any
    inputs: Sequence[np.ndarray]
    moves: bool
    results: list[list[Term]] = field(default_factory=list)
    live: bool = False


class Recording:
    """Operations and calls in the order of their creation, each distinct one recorded once."""

    def __init__(self) -> None:
        self.steps: list[Term | Call] = []
        self.seen: dict[tuple[Any, ...], Any] = {}

    def new_input(self, shape: tuple[int, ...], *, moves: bool) -> np.ndarray:
        terms = [Term(self, INPUT, (), moves) for _ in range(int(np.prod(shape)))]
        return np.array(terms, dtype=object).reshape(shape)

    def call(
        self, entry: Any, inputs: Sequence[np.ndarray], sizes: Sequence[int]
    ) -> list[list[Term]]:
        """The elements of each result."""
        key = (entry, *((array.shape, *array.flat) for array in inputs))
        if key not in self.seen:
            call = self.seen[key] = Call(
                entry, inputs, any(any_moves(array.flat) for array in inputs)
            )
            call.results = [
                [Term(self, RESULT, (call,), call.moves) for _ in range(size)] for size in sizes
            ]
            self.steps.append(call)
        return self.seen[key].results


def any_moves(elements: Iterable[Any]) -> bool:
    return any(type(element) is Term and element.moves for element in elements)


def apply(code: int, *operands: Any) -> Any:
    """The result of one instruction: a float if the operands are floats."""
    term = operands[0] if type(operands[0]) is Term else operands[-1]
    if type(term) is not Term:
        return float(_ON_CONSTANTS[code](*operands))
    recording, key = term.recording, (code, *operands)
    if (found := recording.seen.get(key)) is None:
        found = recording.seen[key] = Term(recording, code, operands, any_moves(operands))
        recording.steps.append(found)
    return found
