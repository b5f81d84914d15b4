"""Outputs that a tape cannot express become one call to a function that PyTensor compiles."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from atsm_bayes.backend.tape.python_calls import PythonEntry
from atsm_bayes.backend.tape.terms import Recording
from atsm_bayes.errors import SpecificationError, notify
from atsm_bayes.support.files import why_untrusted
from atsm_bayes.support.types import Array, Tensor

# PyMC registers this rewrite, and asks for it whenever it compiles a density.
_CHECKS_TO_MINUS_INFINITY = "local_check_parameter_to_ninf_switch"


def _compile(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Any:
    # A tape takes shared variables as they are now, and its parts must agree.
    frozen = {
        variable: variable.type.make_constant(variable.get_value())
        for variable in ancestors(outputs, inputs)
        if isinstance(variable, SharedVariable)
    }
    outputs = graph_replace(outputs, frozen) if frozen else outputs
    folder, keep = pytensor.config.base_compiledir / "numba", pytensor.config.numba__cache
    if keep and (reason := why_untrusted(folder)):
        notify(
            f"PyTensor's cache is not used, since {reason}: set base_compiledir in "
            "PYTENSOR_FLAGS to a folder that only you can write to."
        )
        keep = False
    with pytensor.config.change_flags(numba__cache=keep):
        mode = get_mode(None).including(_CHECKS_TO_MINUS_INFINITY)
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def on_pytensor(
    outputs: Sequence[Tensor],
    given: Mapping[Tensor, np.ndarray],
    data: Mapping[Tensor, Array],
    recording: Recording,
    reason: str,
) -> list[np.ndarray]:
    """The terms of each output. `given` has those of the tape's vector, and of its `data`."""
    notify(
        f"The model uses {reason}, so it runs on PyTensor's own back end. That is slow to compile, "
        "often a minute or more, and slower to run: use atsm_bayes.ops where you can."
    )
    used = set(ancestors(outputs, given))
    inputs = [tensor for tensor in given if tensor in used or tensor not in data]
    function, lock = _compile(inputs, outputs), threading.Lock()

    def evaluate(*values: Array) -> Any:
        with lock:  # A PyTensor function has one store for its arguments, and chains share it.
            return function(*(x.astype(t.dtype) for x, t in zip(values, inputs, strict=True)))

    shapes = [output.type.shape for output in outputs]
    if any(None in shape for shape in shapes):
        try:
            with np.errstate(all="ignore"):
                results = evaluate(*(data.get(t, np.zeros(given[t].shape)) for t in inputs))
        except Exception as error:
            raise SpecificationError(
                "The shape of a result is not known in advance, and computing it with every "
                f"parameter at zero failed ({error!r}): state it with pt.specify_shape."
            ) from error
        shapes = [np.shape(result) for result in results]
    arrays = [given[tensor] for tensor in inputs]
    sizes = [array.shape for array in arrays], shapes
    entry = PythonEntry("the model", evaluate, sizes, recording.failures)
    return recording.call_for_arrays(entry, arrays, shapes)
