"""Lay recorded steps out as programs for the interpreter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from atsm_bayes.kernels.jit import Array
from atsm_bayes.tape import machine
from atsm_bayes.tape.terms import Call, Term, any_moves


class Layout:
    """Gives out slots: the inputs come first, then the constants, then what is computed."""

    def __init__(self, inputs: np.ndarray) -> None:
        self.constants: list[float] = []
        self._n_inputs = self._n_slots = 0
        self._allot(list(inputs.flat))
        self._n_inputs = inputs.size
        self._constant_slots: dict[Any, int] = {}
        self._gathered: dict[tuple[int, ...], int] = {}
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

    def assemble(
        self, steps: Sequence[Term | Call], outputs: Sequence[Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """A program that extends the constants by all that the data fix, and the main program."""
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
            if not step.moves:
                self._add(step)
            elif isinstance(step, Call):
                for array in step.inputs:
                    if array.dtype == object and not any_moves(array.flat):
                        self._gather(array)
        set_up = self._finish(range(self._n_inputs, self._n_slots))
        for step in steps:
            if step.moves:
                self._add(step)
        return set_up, self._finish([*map(self._slot, outputs)])

    def _add(self, step: Term | Call) -> None:
        if isinstance(step, Call):
            self._add_call(step)
        else:
            operands = self._slot(step.operands[0]), self._slot(step.operands[-1])
            self._instructions.append([step.code, self._allot([step]), *operands])

    def _finish(self, outputs: Sequence[int]) -> np.ndarray:
        """The program of the instructions added since the last one."""
        code = np.array(self._instructions, dtype=np.int64).reshape(-1, 4)
        code[code[:, 0] == machine.CALL, 1] += machine.HEADER + len(outputs) + code.size
        header = [self._n_slots, self._n_inputs, len(outputs), len(code)]
        parts = header, outputs, code.ravel(), self._calls
        self._instructions, self._calls = [], []
        return np.concatenate([np.asarray(part, dtype=np.int64) for part in parts])

    def _gather(self, array: np.ndarray) -> int:
        """The first of consecutive slots that hold `array`, copied there if need be."""
        if Term not in map(type, array.flat):
            return self._constant_slots[tuple(array.flat)]
        slots = [*map(self._slot, array.flat)]
        if slots == list(range(slots[0], slots[0] + len(slots))):
            return slots[0]
        if (key := tuple(slots)) not in self._gathered:
            start = self._gathered[key] = self._n_slots
            self._n_slots += len(slots)
            self._instructions += ([machine.COPY, to, at, at] for to, at in enumerate(slots, start))
        return self._gathered[key]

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
