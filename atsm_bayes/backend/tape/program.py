"""Tape: a graph, unrolled and laid out for the interpreter."""

import copy
import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import pytensor

from atsm_bayes.backend.jit import as_input
from atsm_bayes.backend.tape import machine
from atsm_bayes.backend.tape.fallback import on_pytensor
from atsm_bayes.backend.tape.layout import Layout
from atsm_bayes.backend.tape.precision import InexpressibleError
from atsm_bayes.backend.tape.python_calls import Failures
from atsm_bayes.backend.tape.terms import RESULT, Call, Recording, Term
from atsm_bayes.backend.tape.unroll import unroll
from atsm_bayes.errors import SpecificationError
from atsm_bayes.support.types import Array, Tensor


@contextmanager
def building() -> Iterator[None]:
    """Makes graphs a third faster to build. Garbage collection would walk their many objects in
    vain, and PyTensor would store a traceback in each."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        with pytensor.config.change_flags(traceback__limit=0):
            yield
    finally:
        if enabled:
            gc.enable()


class Tape:
    """A function from one vector, or from several arrays end to end, to several arrays.

    `data` gives further inputs, and their present values. They are held with the constants, and
    `with_data` swaps them for others of the same shapes at no cost.
    """

    def __init__(
        self,
        vector: Tensor | list[Tensor],
        outputs: Sequence[Tensor],
        data: Mapping[Tensor, Array] | None = None,
    ) -> None:
        #: Compiled code that runs `program` itself must raise these afterwards.
        self.failures = Failures()
        with building(), closing(Recording(self.failures)) as recording:
            arrays = vector if isinstance(vector, list) else [vector]
            self._record(recording, arrays, outputs, data or {})

    def _record(
        self,
        recording: Recording,
        arrays: list[Tensor],
        outputs: Sequence[Tensor],
        data: Mapping[Tensor, Array],
    ) -> None:
        moving = {tensor: recording.new_input(tensor.type.shape, moves=True) for tensor in arrays}
        inputs = [term for terms in moving.values() for term in terms.flat]
        held = {tensor: recording.new_input(x.shape, moves=False) for tensor, x in data.items()}
        results = _results(outputs, moving | held, data, recording)
        self.n_inputs = len(inputs)
        self.shapes = [array.shape for array in results]
        self._ends = np.cumsum([array.size for array in results])
        self.n_outputs = int(self._ends[-1])
        elements = [element for array in results for element in array.flat]
        #: For each output element, whether it depends on the inputs or the data at all.
        self.varies = np.array([type(element) is Term for element in elements], dtype=bool)

        steps = _live_steps(recording, elements)
        self.entries = [step.entry for step in steps if isinstance(step, Call)]
        main = Layout(inputs, [step for step in steps if step.moves], elements)
        given: list[Term] = []
        self._data_spans = {}
        for tensor, terms in held.items():
            self._data_spans[tensor.name] = slice(len(given), len(given) + terms.size)
            given += [*terms.flat]
        set_up = Layout(given, [step for step in steps if not step.moves], main.constants)
        self.program = main.program
        self._set_up = set_up.program, np.array(set_up.constants, dtype=float)
        self._take(np.concatenate([np.zeros(0), *map(np.ravel, data.values())]))

    def _take(self, given: Array) -> None:
        """Compute, once, all that depends on the data alone."""
        self._given, self.constants = given, np.empty(self._set_up[0][machine.OUTPUTS])
        machine.run(*self._set_up, given, self.constants)
        self.failures.raise_own()

    def with_data(self, arrays: Mapping[str, Array]) -> "Tape":
        """The same function of other data, by name."""
        other, given = copy.copy(self), self._given.copy()
        for name, array in arrays.items():
            given[self._data_spans[name]] = np.ravel(array)
        other._take(given)
        return other

    def __call__(self, inputs: Array) -> Array:
        """All the outputs end to end, for one vector or for each in a stack of them."""
        inputs = as_input(inputs)
        if inputs.shape[-1:] != (self.n_inputs,):
            raise ValueError(f"Expected {self.n_inputs} inputs, not shape {inputs.shape}.")
        outputs = np.empty((*inputs.shape[:-1], self.n_outputs))
        if inputs.ndim == 1:
            machine.run(self.program, self.constants, inputs, outputs)
        else:
            rows = inputs.reshape(-1, self.n_inputs), outputs.reshape(-1, self.n_outputs)
            machine.run_rows(self.program, self.constants, *rows)
        if self.failures.pending:
            self.failures.raise_own()
        return outputs

    def split(self, outputs: np.ndarray) -> list[np.ndarray]:
        """The separate outputs in a result of the tape."""
        parts = np.split(outputs, self._ends[:-1], axis=-1)
        leading = outputs.shape[:-1]
        return [part.reshape(leading + dims) for part, dims in zip(parts, self.shapes, strict=True)]


def _results(
    outputs: Sequence[Tensor],
    given: dict[Tensor, np.ndarray],
    data: Mapping[Tensor, Array],
    recording: Recording,
) -> list[np.ndarray]:
    """The terms of each output: unrolled if they can be, and otherwise left to PyTensor."""
    if any(output.dtype.startswith("complex") for output in outputs):
        raise SpecificationError(
            "The model gives a complex number where a real one is needed: take its abs or real."
        )
    results = dict(zip(outputs, unroll(outputs, given, recording), strict=True))
    stuck = {key: x for key, x in results.items() if isinstance(x, InexpressibleError)}
    if stuck:
        reason = str(next(iter(stuck.values())))
        results.update(
            zip(stuck, on_pytensor([*stuck], given, data, recording, reason), strict=True)
        )
    arrays = (np.asarray(results[output]) for output in outputs)
    return [x if x.dtype == object else x.astype(float).astype(object) for x in arrays]


def _live_steps(recording: Recording, outputs: Sequence[Any]) -> list[Term | Call]:
    """The steps that the outputs depend on."""

    def mark(elements: Any) -> None:
        for element in elements:
            if type(element) is Term:
                element.live = True
                if element.code == RESULT:
                    element.operands[0].live = True

    mark(outputs)
    for step in reversed(recording.steps.values()):
        if step.live and isinstance(step, Call):
            for array in step.inputs:
                mark(array.flat)
        elif step.live and isinstance(step, Term):
            mark(step.operands)
    return [step for step in recording.steps.values() if step.live]
