"""Checks on the plain arguments that several functions share."""

from collections.abc import Callable, Mapping, Sequence
from itertools import count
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


def run_lengths(
    usual: tuple[int, int, int], draws: Any, tune: Any, chains: Any
) -> tuple[int, int, int]:
    """Draws, tuning steps and chains: the user's, or else the usual ones."""
    return (
        whole_number("draws", usual[0] if draws is None else draws),
        whole_number("tune", usual[1] if tune is None else tune, 0),
        whole_number("chains", usual[2] if chains is None else chains),
    )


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


def name_list(names: Any) -> list[Any]:
    """No name, one or several, as a list."""
    if names is None:
        return []
    return list(names) if np.iterable(names) and not isinstance(names, str) else [names]


def by_name[Item](
    items: Any, kind: type[Item], name_of: Callable[[Item], str], reserved: Sequence[str] = ()
) -> dict[str, Item]:
    """One item, a list or a mapping of them, each under a name of its own."""
    listed = list(items.values()) if isinstance(items, Mapping) else items
    listed = listed if isinstance(listed, list | tuple) else [listed]
    if not (listed and all(isinstance(item, kind) for item in listed)):
        raise SpecificationError(
            f"Give a {kind.__name__}, a list of them, or a dict of them by name."
        )
    named: dict[str, Item] = {}
    for name, item in zip(
        items if isinstance(items, Mapping) else map(name_of, listed), listed, strict=True
    ):
        spellings = (f"{name} ({copy})" if copy > 1 else str(name) for copy in count(1))
        named[next(x for x in spellings if x not in named and x not in reserved)] = item
    return named
