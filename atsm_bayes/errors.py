"""The errors and warnings that the library raises. Each message gives a cause and a remedy."""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple


class AtsmError(Exception):
    """Base class of every error that bad input raises."""


class DataError(AtsmError, ValueError):
    """The yields or macro series cannot be read, or do not suit the model."""


class SpecificationError(AtsmError, ValueError):
    """A model, prior, setting or argument is unknown or invalid."""


class LimitError(AtsmError, ValueError):
    """An input or a result is larger than the library accepts."""


class EstimationError(AtsmError, RuntimeError):
    """A sampler or an optimiser could produce no result at all."""


class StorageError(AtsmError, OSError):
    """A result cannot be written, or a stored fit cannot be read."""


class AtsmWarning(UserWarning):
    """The library did something on the user's behalf, such as converting par yields."""


class ConvergenceWarning(AtsmWarning):
    """A fit has not converged, so its results are not to be trusted."""


class Flaw(NamedTuple):
    """A reason not to trust a fit. Code goes by its kind, and users read its text."""

    kind: Literal[
        "mixing",
        "divergences",
        "modes",
        "optimiser",
        "bootstrap",
        "pricing",
        "grid",
        "iterations",
        "approximation",
    ]
    text: str  # with its remedy


def notify(message: str, category: type[AtsmWarning] = AtsmWarning) -> None:
    """Warn, pointing at the user's line and not at the library's."""
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parent),))


def unknown_name(kind: str, name: object, known: Iterable[str]) -> SpecificationError:
    """The error for a name that is not among `known`, with the nearest match if there is one."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return SpecificationError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}.")
