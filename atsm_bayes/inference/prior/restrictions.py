"""Fix, zero or tie elements of any parameter of any family.

A restriction maps a selection to a number, or to another selection. A selection is a name, with
optional labels as in `Fit.summary`: "Phi", "Phi[level, slope]", "Phi[:, slope]". "#2" is the
second along its dimension, whatever its label, and "#2:#4" runs from the second to the fourth.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from atsm_bayes.data.cells import listing
from atsm_bayes.errors import EstimationError, SpecificationError, unknown_name
from atsm_bayes.inference.prior.parameters import Coords, Parameter, element_labels
from atsm_bayes.support.types import Array, Indices

type Restrictions = Mapping[str, float | str]

_SELECTION = re.compile(r"\s*(\w+)\s*(?:\[(.*)\])?\s*")


def checked_restrictions(restrictions: Any) -> dict[str, float | str]:
    """A plain copy, after the checks that need no data."""
    if not isinstance(restrictions, Mapping):
        raise SpecificationError("Give restrictions as a table, such as {'Phi[#1, #2]': 0}.")
    for selection, target in restrictions.items():
        tie = isinstance(target, str) and _SELECTION.fullmatch(target)
        number = isinstance(target, Real) and np.isfinite(float(target))
        if not (_SELECTION.fullmatch(str(selection)) and (tie or number)):
            raise SpecificationError(
                f"Cannot read the restriction {selection!r} = {target!r}: set a selection such as "
                "'Phi[#1, #2]' to a finite number, or to another selection."
            )
    return {key: x if isinstance(x, str) else float(x) for key, x in restrictions.items()}


class Elements:
    """Every element of every parameter, end to end, and where each takes its value from."""

    def __init__(
        self, parameters: Sequence[Parameter], coords: Coords, restrictions: Restrictions
    ) -> None:
        self._parameters, self._coords = {p.name: p for p in parameters}, coords
        #: Each parameter's element numbers, in its own shape.
        self.numbers: dict[str, Indices] = {}
        self.labels: list[str] = []
        for parameter in parameters:
            shape = tuple(len(coords[dim]) for dim in parameter.dims)
            numbers = len(self.labels) + np.arange(int(np.prod(shape)))
            self.numbers[parameter.name] = numbers.reshape(shape)
            self.labels += element_labels(parameter.name, parameter.dims, coords)
        #: The value of each fixed element, and NaN for the others.
        self.fixed = self.gather("pattern")
        #: The first of the elements that each is tied to, which may be itself.
        self.source = np.arange(len(self.labels))
        unrestricted = np.isnan(self.fixed)
        for selection, target in restrictions.items():
            self._restrict(selection, target)
        own = np.isnan(self.fixed) & (self.source == np.arange(len(self.labels)))
        self.free: Indices = np.flatnonzero(own)
        #: Which elements the user's restrictions, as opposed to the family, have taken away.
        self.restricted = unrestricted & ~own
        outside = (self.fixed < self.gather("lower")) | (self.fixed > self.gather("upper"))
        if (outside := outside & self.restricted).any():
            label, value = self.labels[outside.argmax()], self.fixed[outside.argmax()]
            raise SpecificationError(f"{label} cannot be {value:g}: fix it within its bounds.")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """If estimation fails, name the restrictions that can have caused it."""
        try:
            yield
        except (EstimationError, np.linalg.LinAlgError) as error:
            fixed = self.restricted & ~np.isnan(self.fixed)
            edge = (self.fixed == self.gather("lower")) | (self.fixed == self.gather("upper"))
            if (fixed & edge).any():
                raise EstimationError(
                    f"The restrictions fix {self._listed(fixed & edge)}, the edge of what is "
                    "allowed, and the data then have no density: fix it a little inside, or leave "
                    "it free."
                ) from error
            if fixed.any():
                raise EstimationError(
                    f"{error} The restrictions fix {self._listed(fixed)}: free each in turn."
                ) from error
            raise

    def _listed(self, chosen: np.ndarray) -> str:
        return listing([f"{self.labels[i]} at {self.fixed[i]:g}" for i in np.flatnonzero(chosen)])

    def gather(self, attribute: str) -> Array:
        """An attribute of the parameters, element by element."""
        arrays = (
            np.broadcast_to(getattr(parameter, attribute), self.numbers[name].shape).ravel()
            for name, parameter in self._parameters.items()
        )
        return np.concatenate(list(arrays), dtype=float)

    def _restrict(self, selection: str, target: float | str) -> None:
        chosen = self.select(selection)
        if not isinstance(target, str):
            # A block may span elements that identification has fixed: those stay as they are.
            movable = np.isnan(self.gather("pattern")[chosen]) | (chosen.size == 1)
            for element in chosen[movable]:
                self._fix(element, target)
            return
        others = self.select(target)
        if others.size not in (1, chosen.size):
            raise SpecificationError(
                f"Cannot tie the {chosen.size} elements of {selection!r} to the {others.size} of "
                f"{target!r}: tie them to one element, or to as many."
            )
        for pair in zip(*np.broadcast_arrays(chosen, others), strict=True):
            values, sources = self.fixed[list(pair)], self.source[list(pair)]
            self.source[self.source == sources.max()] = sources.min()
            for value in values[~np.isnan(values)]:
                self._fix(pair[0], value)

    def _fix(self, element: int, value: float) -> None:
        tied = self.source == self.source[element]
        if (clash := tied & ~np.isnan(self.fixed) & (self.fixed != value)).any():
            raise SpecificationError(
                f"{self.labels[clash.argmax()]} is already fixed at "
                f"{self.fixed[clash.argmax()]:g}, so it cannot be {value:g}: remove one of the "
                "restrictions on it."
            )
        self.fixed[tied] = value

    def select(self, selection: str) -> Indices:
        """The numbers of the elements that a selection names."""
        if (match := _SELECTION.fullmatch(str(selection))) is None:
            raise SpecificationError(f"Cannot read {selection!r}: write it like 'Phi[#1, #2]'.")
        name, subscripts = match.groups()
        if name not in self._parameters:
            known = (name for name, numbers in self.numbers.items() if numbers.size)
            raise unknown_name("parameter", name, known)
        if subscripts is None:
            return self.numbers[name].ravel()
        dims, labels = self._parameters[name].dims, [s.strip() for s in subscripts.split(",")]
        if len(labels) != len(dims):
            raise SpecificationError(
                f"{selection!r} has {len(labels)} subscripts, but {name} has the dimensions "
                f"({', '.join(dims)}): give one for each."
            )
        return self.numbers[name][np.ix_(*map(self._positions, dims, labels))].ravel()

    def _positions(self, dim: str, subscript: str) -> list[int]:
        labels = [str(label) for label in self._coords[dim]]
        known = {f"#{i + 1}": i for i in range(len(labels))} | {x: i for i, x in enumerate(labels)}
        ends = [subscript] * 2 if subscript in known else [x.strip() for x in subscript.split(":")]
        if len(ends) != 2 or any(end and end not in known for end in ends):
            raise unknown_name(f"label along {dim}:", subscript, [*labels, ":"])
        first, last = known.get(ends[0], 0), known.get(ends[1], len(labels) - 1)
        if all(ends) and first > last:
            raise SpecificationError(f"The range {subscript!r} runs backward: swap its ends.")
        return list(range(first, last + 1))
