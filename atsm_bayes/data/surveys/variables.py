"""What a survey forecasts, from the words that name it, and its values as a panel holds them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from atsm_bayes.data.cells import text_of
from atsm_bayes.data.conventions import zero_yields
from atsm_bayes.data.maturities import LONGEST_MONTHS
from atsm_bayes.data.options import Compounding, YieldType
from atsm_bayes.data.reading.labels import code_of, compounding_in, kind_in, maturity_in
from atsm_bayes.data.surveys.frame import yield_name
from atsm_bayes.data.surveys.horizons import words_of


class Variable(NamedTuple):
    """A variable's name in a panel and, if it is a yield, how the survey quotes it."""

    name: str
    months: float | None = None
    yield_type: YieldType = "zero"
    compounding: Compounding = "continuous"

    def converted(self, quotes: pd.Series) -> pd.Series:
        """Quotes by date as continuous zero rates, or as semiannual par yields."""
        if self.months is None:
            return quotes
        if self.yield_type != "par":
            frame = quotes.to_frame(self.months)
            return zero_yields(frame, self.yield_type, self.compounding).iloc[:, 0]
        return 200 * (np.sqrt(1 + quotes / 100) - 1) if self.compounding == "annual" else quotes

    def describe(self) -> str:
        """The name, with any conversion."""
        if self.yield_type == "discount":
            return f"{self.name}, converted from a discount basis"
        if self.compounding in ("annual", "simple", "actual/360") or self[2:] == (
            "zero",
            "semiannual",
        ):
            return f"{self.name}, converted from {self.compounding} compounding"
        return self.name


SHORT_RATE = Variable("m1", 1)
BILL = Variable("m3", 3, "discount", "simple")
TEN_YEAR_BOND = Variable("m120 par", 120, "par", "semiannual")
INFLATION = Variable("inflation")

_POLICY = re.compile(
    r"\b(short[ -](term )?(interest )?rate|policy|overnight|fed(eral)? ?funds|funds rate|e?ffr"
    r"|bank rate|cash rate|deposit facility|sofr|sonia|eonia|estr)\b"
)
_PRICES = re.compile(r"\b(cpi|inflation)\b")
_HEADLINE = re.compile(r"(headline )?(cpi(-u)?|(cpi |consumer price )?inflation)( rate)?")
_BILLS = re.compile(r"\bt?-?bills?\b")
_BONDS = re.compile(r"\b(t?-?bonds?|t?-?notes?|treasury|treasuries|gilts?|bunds?|jgbs?)\b")
_OF_YIELDS = re.compile(r"\b(yields?|rates?|zero|spot|par|cmt|ust|maturity|discount)\b")
# These have maturities too, but are not on the curve.
_OTHER_RATES = re.compile(
    r"\b(real|tips|breakeven|spread|mortgage|corporate|aaa|baa|swap|libor|euribor|pce|gdp|growth"
    r"|change|cpi|inflation)\b"
)


def known_variable(label: object, series: Iterable[str]) -> Variable | None:
    """The yield, the inflation or the one of the macro `series` that a label names."""
    words = words_of(label)
    if _POLICY.search(words) and not _OTHER_RATES.search(words) and not maturity_in(words):
        return SHORT_RATE
    if _HEADLINE.fullmatch(words):
        return next((Variable(name) for name in series if name.lower() == "inflation"), INFLATION)
    for name in series:
        if words_of(name) == words:
            return Variable(name)
    return TEN_YEAR_BOND if words == "tbond" else _yield(words)


def named_variable(label: object, series: Iterable[str]) -> Variable:
    """`known_variable`, or else a macro series of that name which the panel lacks."""
    return known_variable(label, series) or Variable(text_of(label))


def variable_in_title(title: str) -> Variable | None:
    """What a title or a file's name says is forecast, if it leaves no doubt."""
    words = words_of(title)
    if _POLICY.search(words):
        return SHORT_RATE
    if _PRICES.search(words):
        return INFLATION
    of_yields = _BILLS.search(words) or _BONDS.search(words) or "yield" in words
    return _yield(words) if of_yields else None


def _yield(words: str) -> Variable | None:
    labelled, is_bill = maturity_in(words), bool(_BILLS.search(words))
    months = labelled.months if labelled else 3 if is_bill else None
    if not months or months > LONGEST_MONTHS or _OTHER_RATES.search(words):
        return None
    is_yield = is_bill or _BONDS.search(words) or _OF_YIELDS.search(words)
    if labelled and re.search(r"\w", labelled.rest) and not is_yield:
        return None
    usual = "discount" if is_bill else "par" if _BONDS.search(words) else "zero"
    coded = code_of(words)
    kind = coded[0].kind if coded else (kind_in([words]) or (usual,))[0]
    stated = found[0] if (found := compounding_in([words])) else None
    if kind == "forward":
        return None
    if kind == "discount":
        return Variable(yield_name(months), months, "discount", "simple")
    if kind == "zero":
        return Variable(yield_name(months), months, "zero", stated or "continuous")
    if months <= 6:  # With no coupon before it matures, a par yield is simple interest.
        return Variable(yield_name(months), months, "zero", "simple")
    coupons: Compounding = "annual" if stated == "annual" else "semiannual"
    return Variable(yield_name(months, par=True), months, "par", coupons)
