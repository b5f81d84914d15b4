"""Tape: a graph, unrolled and laid out for the interpreter."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from atsm_bayes.kernels.jit import Array, as_input
from atsm_bayes.ops.linalg import Tensor
from atsm_bayes.tape import machine
from atsm_bayes.tape.terms import RESULT, Call, Recording, Term
from atsm_bayes.tape.unroll import as_terms, unroll


class Tape:
    """A function from one vector to several arrays.

    `data` gives further inputs, and their present values. They are held with the constants, and
    `with_data` swaps them for others of the same shapes at no cost.
    """

    def __init__(
        self, vector: Tensor, outputs: Sequence[Tensor], data: Mapping[Tensor, Array] | None = None
    ) -> None:
        recording = Recording()
        inputs = recording.new_input(vector.type.shape)
        held = {tensor: recording.new_input(array.shape) for tensor, array in (data or {}).items()}
        results = [as_terms(array) for array in unroll(outputs, {vector: inputs} | held, recording)]
        self.n_inputs = inputs.size
        self.shapes = [array.shape for array in results]
        self._ends = np.cumsum([array.size for array in results])
        self.n_outputs = int(self._ends[-1])
        elements = [element for array in results for element in array.flat]
        #: For each output element, whether it depends on the inputs or the data at all.
        self.varies = np.array([type(element) is Term for element in elements], dtype=bool)

        layout = _Layout(inputs)
        self._data_spans = {
            tensor.name: layout.hold(terms, (data or {})[tensor]) for tensor, terms in held.items()
        }
        steps = _live_steps(recording, elements)
        self.program = layout.assemble(steps, elements)
        self.constants = np.array(layout.constants, dtype=float)
        self.entries = [step.entry for step in steps if isinstance(step, Call)]

    def with_data(self, arrays: Mapping[str, Array]) -> "Tape":
        """The same function of other data, by name."""
        other = copy.copy(self)
        other.constants = self.constants.copy()
        for name, array in arrays.items():
            other.constants[self._data_spans[name]] = np.ravel(array)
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
        return outputs

    def split(self, outputs: np.ndarray) -> list[np.ndarray]:
        """The separate outputs in a result of the tape."""
        parts = np.split(outputs, self._ends[:-1], axis=-1)
        leading = outputs.shape[:-1]
        return [part.reshape(leading + dims) for part, dims in zip(parts, self.shapes, strict=True)]


def _live_steps(recording: Recording, outputs: Sequence[Any]) -> list[Term | Call]:
    """The steps that the outputs depend on."""

    def mark(elements: Any) -> None:
        for element in elements:
            if type(element) is Term:
                element.live = True
                if element.code == RESULT:
                    element.operands[0].live = True

    mark(outputs)
    for step in reversed(recording.steps):
        if step.live and isinstance(step, Call):
            for array in step.inputs:
                mark(array.flat)
        elif step.live and isinstance(step, Term):
            mark(step.operands)
    return [step for step in recording.steps if step.live]


class _Layout:
    """Gives out slots: the inputs come first, then the constants, then what is computed."""

    def __init__(self, inputs: np.ndarray) -> None:
        self.constants: list[float] = []
        self._n_inputs = self._n_slots = 0
        self._allot(list(inputs.flat))
        self._n_inputs = inputs.size
        self._constant_slots: dict[Any, int] = {}
        self._instructions: list[list[int]] = []
        self._calls: list[int] = []

    def _allot(self, terms: Sequence[Term]) -> int:
        start, self._n_slots = self._n_slots, self._n_slots + len(terms)
        for slot, term in enumerate(terms, start):
            term.slot = slot
        return start

    def hold(self, terms: np.ndarray, values: Array) -> slice:
        """Keep data among the constants, and say where."""
        self._allot(list(terms.flat))
        self.constants.extend(values.flat)
        return slice(len(self.constants) - values.size, len(self.constants))

    def _keep(self, values: tuple[float, ...]) -> None:
        if values not in self._constant_slots:
            self._constant_slots[values] = self._n_slots
            self.constants.extend(values)
            self._n_slots += len(values)

    def _slot(self, element: Any) -> int:
        return element.slot if type(element) is Term else self._constant_slots[element,]

    def assemble(self, steps: Sequence[Term | Call], outputs: Sequence[Any]) -> np.ndarray:
        scalars = list(outputs)
        for step in steps:
            if isinstance(step, Term):
                scalars.extend(step.operands)
                continue
            for array in (array for array in step.inputs if array.dtype == object):
                if Term in map(type, array.flat):
                    scalars.extend(array.flat)
                else:
                    self._keep(tuple(array.flat))
        for element in scalars:
            if type(element) is not Term:
                self._keep((element,))

        for step in steps:
            if isinstance(step, Call):
                self._add_call(step)
            else:
                operands = self._slot(step.operands[0]), self._slot(step.operands[-1])
                self._instructions.append([step.code, self._allot([step]), *operands])
        code = np.array(self._instructions, dtype=np.int64).reshape(-1, 4)
        code[code[:, 0] == machine.CALL, 1] += machine.HEADER + len(outputs) + code.size
        header = [self._n_slots, self._n_inputs, len(outputs), len(code)]
        parts = header, [*map(self._slot, outputs)], code.ravel(), self._calls
        return np.concatenate([np.asarray(part, dtype=np.int64) for part in parts])

    def _gather(self, array: np.ndarray) -> int:
        """The first of consecutive slots that hold `array`, copied there if need be."""
        if Term not in map(type, array.flat):
            return self._constant_slots[tuple(array.flat)]
        slots = [*map(self._slot, array.flat)]
        if slots == list(range(slots[0], slots[0] + len(slots))):
            return slots[0]
        start, self._n_slots = self._n_slots, self._n_slots + len(slots)
        self._instructions += ([machine.COPY, to, at, at] for to, at in enumerate(slots, start))
        return start

    def _add_call(self, call: Call) -> None:
        words: list[int] = []
        length = sum(1 + array.ndim for array in call.inputs) + 2 * len(call.results)
        integers: list[int] = []
        for array in call.inputs:
            if array.dtype == object:
                words += [self._gather(array), *array.shape]
            else:
                words += [length + len(integers), *array.shape]
                integers.extend(array.flat)
        for terms in call.results:
            words += [self._allot(terms) if any(term.live for term in terms) else -1, len(terms)]
        self._instructions.append([machine.CALL, len(self._calls), 0, 0])
        self._calls += [call.entry.address, *words, *integers]
