"""Lay recorded steps out as a program for the interpreter."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from atsm_bayes.backend.tape import machine
from atsm_bayes.backend.tape.terms import Call, Term
from atsm_bayes.support.types import Indices


class Layout:
    """The program that takes `inputs` through `steps` to `outputs`.

    Whatever else they read is listed in `constants`: first the scalars, which each run copies into
    its memory, and then whole arrays, which kernels read where they lie.
    """

    def __init__(
        self, inputs: Sequence[Term], steps: Sequence[Term | Call], outputs: Sequence[Any]
    ) -> None:
        # Neighbours then seldom wait for each other, and rare codes come in runs.
        steps = sorted(steps, key=attrgetter("depth", "code"))
        self._own = {*inputs, *steps}
        self._own.update(*(terms for call in steps if type(call) is Call for terms in call.results))
        self.constants = self._scalars(steps, outputs)
        self._slots = {element: slot for slot, element in enumerate([*inputs, *self.constants])}
        self._n_slots, n_scalars = len(self._slots), len(self.constants)
        self._places: dict[tuple[Any, ...], int] = {}
        self._instructions: list[int] = []
        self._calls: list[int] = []

        slots = self._slots
        for step in steps:
            if isinstance(step, Call):
                self._add_call(step)
            else:
                a, b, c = (*step.operands, 0.0, 0.0)[:3]
                self._instructions += step.code, slots[a], slots[b], slots[c]
                slots[step] = self._n_slots
                self._n_slots += 1
        code = np.array([*self._instructions, machine.STOP, 0, 0, 0], np.int64).reshape(-1, 4)
        code[code[:, 0] == machine.CALL, 1] += machine.HEADER + len(outputs) + 2 * len(code)
        header = [self._n_slots, len(inputs), n_scalars, len(outputs), len(code) - 1]
        parts = header, [slots[output] for output in outputs], machine.pack(code), self._calls
        self.program: Indices = np.concatenate([np.asarray(part, np.int64) for part in parts])

    def _scalars(self, steps: Sequence[Term | Call], outputs: Sequence[Any]) -> list[Any]:
        read = [0.0, 1.0, *outputs]
        for step in steps:
            if isinstance(step, Term):
                read += step.operands
                continue
            for array in step.inputs:
                if array.dtype == object and not self._own.isdisjoint(array.flat):
                    read += array.flat
        return [element for element in dict.fromkeys(read) if element not in self._own]

    def _place(self, elements: tuple[Any, ...]) -> int:
        """Where an array starts: in memory or, as the complement, among the constants."""
        if self._own.isdisjoint(elements):
            self.constants += elements
            return ~(len(self.constants) - len(elements))
        slots = [self._slots[element] for element in elements]
        if slots == list(range(slots[0], slots[0] + len(slots))):
            return slots[0]
        for slot in slots:
            self._instructions += machine.MULTIPLY_ADD, slot, self._slots[1.0], self._slots[0.0]
        self._n_slots += len(slots)
        return self._n_slots - len(slots)

    def _add_call(self, call: Call) -> None:
        words: list[int] = []
        length = 1 + sum(1 + array.ndim for array in call.inputs) + 2 * len(call.results)
        integers: list[int] = []
        for array in call.inputs:
            if array.dtype == object:
                if (elements := tuple(array.flat)) not in self._places:
                    self._places[elements] = self._place(elements)
                words += [self._places[elements], *array.shape]
            else:
                words += [length + len(integers), *array.shape]
                integers.extend(array.flat)
        first = self._n_slots
        for terms in call.results:
            wanted = any(term.live for term in terms)
            words += [self._n_slots if wanted else -1, len(terms)]
            if wanted:
                self._slots.update((term, slot) for slot, term in enumerate(terms, self._n_slots))
                self._n_slots += len(terms)
        self._instructions += machine.CALL, len(self._calls), 0, self._n_slots - first
        self._calls += [*call.entry.addresses, *words, *integers]
