"""The things that a scenario or an event can be about: yields, spreads and macro series."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from atsm_bayes.errors import SpecificationError
from atsm_bayes.support.checks import maturity_list
from atsm_bayes.support.types import Array

_NUMBER = r"\s*(\d+(?:\.\d+)?)\s*"


def parse_quantity(key: Any, series: Sequence[str]) -> dict[Any, float]:
    """Weights by maturity or series name, from 120, "120-3", (120, 3) or a macro series' name."""
    if isinstance(key, str) and key in series:
        return {key: 1.0}
    legs = key
    if isinstance(key, str) and (match := re.fullmatch(f"{_NUMBER}(?:-{_NUMBER})?", key)):
        legs = [float(leg) for leg in match.groups() if leg]
    try:
        months = maturity_list(legs)
    except SpecificationError:
        months = []
    if len(months) != np.size(legs) or len(months) > 2:
        macro = f", or one of {', '.join(series)}" if series else " (this fit has no macro series)"
        raise SpecificationError(
            f"Cannot read {key!r}: give a maturity in months such as 120, a spread such "
            f"as '120-3'{macro}."
        )
    return dict(zip(months, (1.0, -1.0), strict=False))


def with_legs(maturities: list[float], quantities: Sequence[dict[Any, float]]) -> list[float]:
    """`maturities`, and then any others that the quantities need."""
    legs = (leg for quantity in quantities for leg in quantity if not isinstance(leg, str))
    return list(dict.fromkeys([*maturities, *legs]))


def weight_row(
    quantity: dict[Any, float], maturities: Sequence[float], series: Sequence[str]
) -> Array:
    return np.array([quantity.get(name, 0.0) for name in (*maturities, *series)])
