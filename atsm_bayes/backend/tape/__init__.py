"""A PyTensor back end with next to no compile time, for graphs of many tiny tensors.

Numba needs about half a second for each node of a new graph, and a term structure model has
hundreds. Yet all its shapes are known, and nearly all its arithmetic is inside a few kernels. So
the graph is unrolled into a flat list of scalar instructions and kernel calls: a tape. Indexing
and constants vanish on the way. One interpreter, compiled once and cached, runs every tape.
Gradients are still PyTensor's own: they are part of the graph.
"""

from atsm_bayes.backend.tape.program import Tape, building

__all__ = ["Tape", "building"]
