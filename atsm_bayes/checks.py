"""Checks on the plain arguments that several functions share."""

from numbers import Integral
from typing import Any

import numpy as np

from atsm_bayes.errors import SpecificationError


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(f"{name} is {value!r}: give a whole number, {least} or more.")
    return int(value)


def chosen_seed(seed: Any) -> int:
    """The user's seed, or a fresh one that can be recorded."""
    if seed is None:
        return int(np.random.default_rng().integers(2**32))
    return whole_number("seed", seed, 0)


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(chosen_seed(seed))


def maturity_list(maturities: Any) -> list[float]:
    """One maturity or several, in months, in the order given. Whole numbers stay whole."""
    try:
        months = np.array(
            list(maturities) if np.iterable(maturities) else [maturities], dtype=float
        )
    except (TypeError, ValueError):
        months = np.empty(0)
    if (
        isinstance(maturities, str)
        or months.ndim != 1
        or not months.size
        or not ((months > 0) & np.isfinite(months)).all()
    ):
        raise SpecificationError(
            f"maturities is {maturities!r}: give positive numbers of months, such as [24, 120]."
        )
    return list(dict.fromkeys(int(month) if month % 1 == 0 else float(month) for month in months))
