"""What publishers' words and series codes say about a column."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from atsm_bayes.data.cells import folded
from atsm_bayes.data.maturities import Labelled, find_maturity, to_months
from atsm_bayes.data.options import Compounding, MaturityUnit, Units, YieldType

Kind = YieldType


class Code(NamedTuple):
    """A family of series codes. Its pattern has a number `n`, and may have a unit's letter."""

    pattern: str
    kind: Kind
    unit: MaturityUnit = "years"
    units: Units = "percent"
    scale: float = 1.0


_CODES = (
    # FRED
    Code(r"[dw]?gs(?P<n>\d\d?)(?P<unit>m|y)?[or]?", "par"),
    Code(r"[dw]?tb(?P<n>\d\d?)(?P<unit>m|w|y)?[skr]?", "discount", "months"),
    # The Federal Reserve's H.15
    Code(r"(h15/h15/)?riflgfc(?P<unit>[my])(?P<n>\d\d)_n\.\w+", "par"),
    Code(r"(h15/h15/)?rifsgfs(?P<unit>[wmy])(?P<n>\d\d)_n\.\w+", "discount"),
    # Gürkaynak, Sack and Wright; Kim and Wright; Adrian, Crump and Moench
    Code(r"(sveny|threefy|acmy)(?P<n>\d\d?)", "zero"),
    Code(r"svenpy(?P<n>\d\d)", "par"),
    Code(r"(sven1?f|threeff)(?P<n>\d\d?)", "forward"),
    # The Bank of Canada's zero curve, in hundredths of a year
    Code(r"zc(?P<n>\d{3,4})yr", "zero", units="decimal", scale=0.01),
)
_UNIT_LETTERS: dict[str | None, MaturityUnit] = {"w": "weeks", "m": "months", "y": "years"}

# A word such as "par" or "forward" counts only before one of these, a number or the end.
_OF_RATES = r"(?= ?(yield|rate|curve)|\W*$|\W*m?\d)"
_KINDS: dict[Kind, str] = {
    "forward": rf"\b(forwards?{_OF_RATES}|fwds?\b|instantaneous)|\bif \d+[my]",
    "zero": rf"\b((zeros?|spot){_OF_RATES}|zero.?coupon|nullkupon|zinsstruktur)|\bsr \d+[my]"
    "|term structure of interest rates on listed federal",
    "par": rf"\b(par{_OF_RATES}|constant.maturit|cmt\b|(coupon|bond).equivalent|benchmark bond"
    r"|yields? to maturity|ytm\b|py \d+[my])|国債金利",
    "discount": r"discount.basis|bank discount",
}
_COMPOUNDINGS: dict[Compounding, str] = {
    "continuous": r"continuous(ly)?.compound|compound\w*\W+continuous",
    "semiannual": r"semi.?annual(ly)?.(compound|coupon)|compound\w*\W+semi.?annual",
    # The last two are the Bundesbank's titles.
    "annual": r"annual(ly)?.(compound|coupon)|compound\w*\W+annual"
    "|on listed federal securities|bundeswertpapiere",
    "simple": r"simple.(interest|compound)",
}
_AVERAGES = {
    # The first two are the codes of FRED's and the H.15's monthly series.
    True: r"^(gs\d\d?m?|tb\d(ms|wk|yr))$|^(h15/h15/)?rif\w+ n\.[mq]$|(monats|quartals)durchschnitt"
    r"|(monthly|quarterly|period) averages?\b|averages? of (daily|business|observations)"
    r"|aggregation method\W+average",
    False: r"end.of.(the.)?(month|quarter|period)|(month|quarter|period).end|monatsend",
}
_UNITS: dict[Units, str] = {
    "percent": r"(?<![0-9])(?<![0-9] )(%|\bper ?cent(age)?\b|\b(pct|prozent|pcpa)\b)",
    "basis_points": r"(?<![0-9])(?<![0-9] )\b(basis.?points?|bps?)\b",
    "decimal": r"\b(in|as|as a|units?:?) (decimal|fraction)s?\b(?! (place|point|year))"
    r"|\(decimals?\)|^decimal$",
}


def code_of(label: str) -> tuple[Code, float] | None:
    """The family of a series code, and the maturity in months that the code names."""
    text = folded(label)
    for code in _CODES:
        if match := re.fullmatch(code.pattern, text, re.ASCII):
            unit = _UNIT_LETTERS.get(match.groupdict().get("unit"), code.unit)
            return code, to_months(int(match["n"]) * code.scale, unit)
    return None


def maturity_in(text: str) -> Labelled | None:
    """The maturity that a series code or a label gives."""
    coded = code_of(text)
    return Labelled(coded[1], "") if coded else find_maturity(text)


def kind_in(texts: Iterable[str]) -> tuple[Kind, str] | None:
    """The type of rate that texts name first, and the text that does."""
    return next(iter(_mentions(_KINDS, texts)), None)


def compounding_in(texts: Iterable[str]) -> tuple[Compounding, str] | None:
    """The compounding that texts name first, and the text that does."""
    return next(iter(_mentions(_COMPOUNDINGS, texts)), None)


def averaging_in(texts: Iterable[str]) -> tuple[bool, str] | None:
    """Whether texts call yields averages or period-end values, and the text that does."""
    mentions = _mentions(_AVERAGES, texts)
    # A series whose code means averages can be downloaded as period ends, with a note.
    return min(mentions, key=lambda mention: mention[0], default=None)


def units_in(texts: Iterable[str]) -> set[Units]:
    """All the units that texts name."""
    return {units for units, _ in _mentions(_UNITS, texts)}


def is_us_treasury_header(labels: Iterable[str]) -> bool:
    """Whether labels are those of the US Treasury's par curve, whose file has no title."""
    return {"3 Mo", "6 Mo", "1 Yr", "2 Yr", "3 Yr", "5 Yr", "7 Yr", "10 Yr"} <= set(labels)


def _mentions[T](patterns: dict[T, str], texts: Iterable[str]) -> list[tuple[T, str]]:
    mentions = []
    for text in texts:
        words = folded(text).replace("_", " ")
        starts = {
            name: match.start()
            for name, pattern in patterns.items()
            if (match := re.search(pattern, words))
        }
        mentions += [(name, text) for name in sorted(starts, key=starts.__getitem__)]
    return mentions
