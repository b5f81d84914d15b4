"""Four of PyMC's functions, wrapped where it has no hook. Other models pass through unchanged."""

from functools import wraps
from typing import Any

import xarray as xr
from pymc.model import modelcontext
from pymc.model.transform import conditioning
from pymc.sampling import forward, mcmc
from pymc.stats import log_density
from pytensor.compile.mode import get_mode
from pytensor.graph.traversal import ancestors
from pytensor.link.jax.linker import JAXLinker

from atsm_bayes.api.in_pymc.variables import Auxiliary, RandomVariable
from atsm_bayes.errors import SpecificationError

_volatile, _sample = forward._compute_volatile_vars, mcmc._sample_external_nuts
_replace, _densities = conditioning.toposort_replace, log_density.compute_log_density


def _op(variable: Any) -> RandomVariable | None:
    op = variable.owner and variable.owner.op
    return op if isinstance(op, RandomVariable) else None


@wraps(_volatile)
def _keep_named_parameters(graph: Any, *, rvs: set[Any], **rest: Any) -> Any:
    """PyMC draws afresh whatever descends from a variable that the trace lacks.

    A fit has the parameters and not `whitened`, so its predictive draws would be the prior's.
    """
    needed = {rv for rv in rvs if not isinstance(_op(rv), Auxiliary)}
    return _volatile(graph, rvs=needed, **rest)


@wraps(_sample)
def _refuse_jax(sampler: str, *arguments: Any, model: Any, compile_kwargs: Any, **rest: Any) -> Any:
    """Before PyMC asks the user to install JAX, which would not help."""
    if any(map(_op, ancestors(model.basic_RVs))) and (
        sampler in ("numpyro", "blackjax")
        or compile_kwargs.get("backend") == "jax"
        or isinstance(get_mode(compile_kwargs.get("mode")).linker, JAXLinker)
    ):
        raise SpecificationError(
            "This model's filters are compiled by numba, and JAX cannot run them: use "
            "nuts_sampler='nutpie' or 'pymc' on the default back end, or Model.sample."
        )
    return _sample(sampler, *arguments, model=model, compile_kwargs=compile_kwargs, **rest)


@wraps(_replace)
def _refuse_derived(graph: Any, replacements: Any, *arguments: Any, **rest: Any) -> Any:
    """The yields do not read derived quantities, so they would ignore `pm.do` on one."""
    for variable, _ in replacements:
        if sources := variable.owner and getattr(variable.owner.inputs[0].tag, "sources", None):
            raise SpecificationError(
                f"{variable.owner.op.name} only follows from the parameters, so the yields would "
                f"ignore a new value: set any of {', '.join(sources)} instead."
            )
    return _replace(graph, replacements, *arguments, **rest)


@wraps(_densities)
def _log_densities(
    idata: Any,
    *,
    model: Any = None,
    extend_inferencedata: bool = True,
    kind: str = "likelihood",
    sample_dims: Any = ("chain", "draw"),
    **rest: Any,
) -> Any:
    """Takes a fit's draws too, and leaves out dates with no term, whose zeros ArviZ refuses."""
    model = modelcontext(model)
    rest |= {"model": model, "kind": kind, "sample_dims": sample_dims}
    if not any(map(_op, model.basic_RVs)):
        return _densities(idata, extend_inferencedata=extend_inferencedata, **rest)
    posterior = xr.Dataset(dict(idata["posterior"].data_vars))
    for rv in model.free_RVs:
        if isinstance(op := _op(rv), Auxiliary) and rv.name not in posterior:
            prefix = "".join(rv.name.rpartition("::")[:2])
            draws = {x: posterior[prefix + x].transpose(*sample_dims, ...) for x in op.names}
            posterior[rv.name] = (*sample_dims, f"{rv.name}_element"), op.carrying(draws)
    found = _densities({"posterior": posterior}, extend_inferencedata=False, **rest)
    for name in (rv.name for rv in model.observed_RVs if _op(rv) and rv.name in found):
        found = found.isel({found[name].dims[-1]: (found[name] != 0).any(sample_dims).to_numpy()})
    if not extend_inferencedata:
        return found
    idata[f"log_{kind}"] = found
    return idata


forward._compute_volatile_vars, mcmc._sample_external_nuts = _keep_named_parameters, _refuse_jax
conditioning.toposort_replace, log_density.compute_log_density = _refuse_derived, _log_densities
