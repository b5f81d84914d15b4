"""Share equal subgraphs. Done before differentiating, it spares the gradient their copies."""

from collections.abc import Mapping, Sequence
from typing import Any

from pytensor.graph import Constant
from pytensor.graph.traversal import toposort

from atsm_bayes.support.types import Tensor


def merged(outputs: Sequence[Tensor], given: Mapping[Tensor, Tensor] | None = None) -> list[Tensor]:
    """The same graphs, with one node for each distinct op on distinct inputs.

    `given` replaces some of their inputs.
    """
    shared: dict[Any, Any] = {}
    replacements: dict[Any, Any] = dict(given or {})

    def replacement(variable: Any) -> Any:
        if isinstance(variable, Constant):
            content = getattr(variable.data, "tobytes", lambda: id(variable))()
            shape = getattr(variable.data, "shape", None)
            return shared.setdefault((variable.type, shape, content), variable)
        return replacements.get(variable, variable)

    for node in toposort(outputs):
        inputs = [replacement(variable) for variable in node.inputs]
        if (key := (node.op, *inputs)) not in shared:
            shared[key] = node if inputs == node.inputs else node.clone_with_new_inputs(inputs)
        replacements.update(zip(node.outputs, shared[key].outputs, strict=True))
    return [replacement(output) for output in outputs]
