"""Random variables whose draws are made in Python, and whose densities are tapes."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from types import MethodType
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pymc.printing import str_for_dist
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.random.op import RNGConsumerOp

from atsm_bayes.backend.tape.native import through_python
from atsm_bayes.support.types import Array, Tensor


class Draw(RNGConsumerOp):
    """From a generator and some arrays, to the generator's next state and an array of `shape`."""

    default_output = 1
    shape: tuple[Any, ...]
    #: The warnings that it has given. Once is enough, for thousands of draws.
    _told: frozenset[str] = frozenset()

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        raise NotImplementedError

    def given(self, *inputs: Any) -> Tensor:
        """With a generator of its own, which PyMC seeds."""
        return self(pytensor.shared(np.random.default_rng()), *inputs)

    def make_node(self, rng: Any, *inputs: Any) -> Apply:
        value = pt.tensor(dtype="float64", shape=self.shape)
        return Apply(self, [rng, *map(pt.as_tensor, inputs)], [rng.type(), value])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        rng = outputs[0][0] = copy.deepcopy(inputs[0])
        with warnings.catch_warnings(record=True, action="always") as caught:
            outputs[1][0] = np.array(self.draw(rng, *inputs[1:]), dtype=float)
        for warning in caught:
            if str(warning.message) not in self._told:
                self._told |= {str(warning.message)}
                warnings.warn(warning.message, stacklevel=1)

    def update(self, node: Apply) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [None, self.shape]

    def pullback(self, inputs: Sequence[Any], *_: Any) -> list[Any]:
        return [grad_undefined(self, i, x, "A draw has no gradient.") for i, x in enumerate(inputs)]


class RandomVariable(Draw, MeasurableOp):
    """A draw that has a density. `name` is its distribution's, as graphs and tables show it."""

    name: str

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def start(self, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def dist_params(self, node: Apply) -> Sequence[Tensor]:
        """What tables show as its arguments."""
        return []

    @property
    def ndim_supp(self) -> int:
        return len(self.shape)

    @property
    def _print_name(self) -> tuple[str, str]:
        return self.name, rf"\operatorname{{{self.name}}}"

    def __str__(self) -> str:
        return self.name


class Auxiliary(RandomVariable):
    """It only carries the parameters `names`, so a trace that has those can do without it."""

    names: list[str]

    def carrying(self, parameters: Mapping[str, Any]) -> Array:
        """Its value, for each in a stack of these parameters."""
        raise NotImplementedError


def register(model: pm.Model, name: str, variable: Tensor, **options: Any) -> Tensor:
    """Add it to the model, as `pm.Normal` would."""
    variable = model.register_rv(variable, name, **{"default_transform": None} | options)
    variable.str_repr = MethodType(str_for_dist, variable)
    variable._repr_latex_ = MethodType(partial(str_for_dist, formatting="latex"), variable)
    return variable


@_logprob.register(RandomVariable)
def _log_density(op: RandomVariable, values: Any, rng: Any, *inputs: Tensor, **_: Any) -> Tensor:
    return op.log_density(values[0], *inputs)


@_support_point.register(RandomVariable)
def _start(op: RandomVariable, variable: Tensor, rng: Any, *inputs: Tensor) -> Tensor:
    return op.start(*inputs)


register_funcify_and_cache_key(Draw)(through_python)
