"""Which moments of yields to match: their names, their sample values and their model values."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.errors import SpecificationError, unknown_name
from atsm_bayes.families.hlouskova_soegner.polynomial_moments import YieldMoments
from atsm_bayes.support.types import Array, Tensor

#: The powers of a yield, and of its value a date earlier.
_POWERS = {
    "mean": (1, 0),
    "square": (2, 0),
    "cube": (3, 0),
    "fourth": (4, 0),
    "lag": (1, 1),
    "square_lag": (2, 2),
}
_SETS = ("neighbours", "slopes", "paper")
_PAPER_MATURITIES = 10
_PAPER_PAIRS = ((0, 0), (1, 1), (1, 2), (4, 4), (6, 6), (8, 9), (9, 9))
_DEFAULT = ("mean", "square", "lag", "neighbours", "slopes")


class Moment(NamedTuple):
    kind: str
    columns: tuple[int, ...]  # two for "cross", and otherwise one

    def label(self, maturities: Sequence[float]) -> str:
        return f"{self.kind}[{', '.join(f'{maturities[column]:g}' for column in self.columns)}]"

    def observed(self, yields: Array, central: bool) -> Array:
        """Its value on every date but the first."""
        if central and self.kind != "mean":
            yields = yields - np.nanmean(yields, axis=0)
        if self.kind == "cross":
            return yields[1:, self.columns].prod(axis=1)
        (now, before), series = _POWERS[self.kind], yields[:, self.columns[0]]
        return series[1:] ** now * series[:-1] ** before


def parse(name: str) -> tuple[str, list[float]]:
    """The kind and any maturities in a name such as "lag", "square[12]" or "cross[3, 120]"."""
    kind, _, rest = (part.strip() for part in name.partition("["))
    if kind not in (known := [*_POWERS, "cross", *_SETS]):
        raise unknown_name("moment", kind, known)
    number = r"\s*\d+(\.\d*)?\s*"
    pattern = (
        "" if kind in _SETS else rf"{number},{number}\]" if kind == "cross" else rf"{number}\]"
    )
    if "[" in name and not (pattern and re.fullmatch(pattern, rest)):
        raise SpecificationError(
            f"Cannot read the moment {name!r}: write it like 'square', 'square[12]' or "
            "'cross[3, 120]', with maturities in months."
        )
    return kind, [float(text) for text in rest[:-1].split(",")] if rest else []


def select(names: Sequence[str], maturities: Sequence[float]) -> list[Moment]:
    """Each moment once. With no names, the paper's if there are ten maturities, as it has."""
    names = names or (["paper"] if len(maturities) == _PAPER_MATURITIES else _DEFAULT)
    return list(dict.fromkeys(moment for name in names for moment in _expand(name, maturities)))


def _product(first: int, second: int) -> Moment:
    if first == second:
        return Moment("square", (first,))
    return Moment("cross", (min(first, second), max(first, second)))


def _expand(name: str, maturities: Sequence[float]) -> Iterator[Moment]:
    (kind, months), columns = parse(name), range(len(maturities))
    known = [f"{maturity:g}" for maturity in maturities]
    for month in months:
        if f"{month:g}" not in known:
            raise unknown_name(f"maturity in the moment {name!r}:", f"{month:g}", known)
    chosen = [known.index(f"{month:g}") for month in months]
    if kind == "paper":
        if len(maturities) != _PAPER_MATURITIES:
            raise SpecificationError(
                f"The paper's 27 moments need ten maturities, and the data have {len(maturities)}: "
                f"select ten, or choose moments such as {list(_DEFAULT)}."
            )
        yield from (Moment(each, (column,)) for each in ("mean", "lag") for column in columns)
        yield from (_product(*pair) for pair in _PAPER_PAIRS)
    elif kind == "neighbours":
        yield from (_product(*pair) for pair in pairwise(columns))
    elif kind == "slopes":
        yield from (_product(0, column) for column in columns[1:])
    elif kind == "cross":
        yield from (_product(*pair) for pair in ([chosen] if chosen else combinations(columns, 2)))
    else:
        yield from (Moment(kind, (column,)) for column in chosen or columns)


def predicted(moments: Sequence[Moment], model: YieldMoments, central: bool) -> Tensor:
    """The model's value of each moment."""
    parts, order, about_mean = [], [], model.about_mean()
    for kind in dict.fromkeys(moment.kind for moment in moments):
        own = [i for i, moment in enumerate(moments) if moment.kind == kind]
        source = about_mean if central and kind != "mean" else model
        parts.append(getattr(source, kind)[tuple(np.array([moments[i].columns for i in own]).T)])
        order += own
    return pt.specify_shape(pt.concatenate(parts)[np.argsort(order)], (len(moments),))
