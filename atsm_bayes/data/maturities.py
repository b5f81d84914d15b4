"""Maturities, in months, from column labels."""

import re
from collections.abc import Iterable, Sequence

from atsm_bayes.data.conventions import MaturityUnit
from atsm_bayes.errors import DataError

_NUMBER = r"(\d+(?:\.\d+)?|\.\d+)"
_GAP = r"[\s_-]*"
_MONTHS = "(?:m|mos?|mths?|months?)"
_LABELS_WITH_UNIT = (
    (re.compile(f"{_MONTHS}{_GAP}{_NUMBER}"), 1.0),
    (re.compile(f"{_NUMBER}{_GAP}{_MONTHS}"), 1.0),
    (re.compile(f"{_NUMBER}{_GAP}(?:y|yrs?|years?)"), 12.0),
    (re.compile(f"{_NUMBER}{_GAP}(?:w|wks?|weeks?)"), 12 / 52),
)
# The y of "y12" stands for "yield" as often as for "years", so it gives no unit.
_BARE_LABEL = re.compile(f"(?:y{_GAP})?{_NUMBER}")
_LONGEST_YEARS = 100


def labelled_months(label: object) -> float | None:
    """The maturity of a label that gives its unit, such as m12, 3M or 10 years."""
    text = str(label).strip().lower()
    for pattern, months_a_unit in _LABELS_WITH_UNIT:
        if match := pattern.fullmatch(text):
            return _snap(float(match[1]) * months_a_unit)
    return None


def find_maturities(labels: Sequence[str], unit: MaturityUnit | None) -> dict[int, float]:
    """Map the position of each label that names a maturity to that maturity in months."""
    found: dict[int, float] = {}
    bare: dict[int, float] = {}
    for position, label in enumerate(labels):
        if (months := labelled_months(label)) is not None:
            found[position] = months
        elif match := _BARE_LABEL.fullmatch(label.lower()):
            bare[position] = float(match[1])
    if bare and unit is None and _could_be_years(list(bare.values())):
        raise DataError(
            f"The maturities {listing(labels[position] for position in bare)} could be months or "
            "years: pass maturity_unit='months' or 'years'."
        )
    months_a_unit = 12 if unit == "years" else 1
    found |= {position: _snap(number * months_a_unit) for position, number in bare.items()}
    if not found:
        raise DataError(
            f"No column names a maturity (found: {listing(labels) or 'only dates'}): "
            "label the yield columns like m12, 3M or 10Y."
        )
    _check_distinct(found, labels)
    if unit != "years":
        _check_not_renamed(found, labels)
    return found


def listing(items: Iterable[object], limit: int = 16) -> str:
    """Items joined by commas, with the middle of a long run left out."""
    words = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    if len(words) > limit:
        words = [*words[: limit - 3], "...", *words[-2:]]
    return ", ".join(" ".join(word.split())[:40] for word in words)


def _snap(months: float) -> float:
    # A month is written as 0.083 or 0.0833 years.
    nearest = round(months, 0)
    return nearest if abs(months - nearest) < 0.005 else round(months, 6)


def _could_be_years(numbers: list[float]) -> bool:
    """False only for numbers that no curve in years would have, such as 3, 12, 24 or 120."""
    longest = max(numbers)
    if longest > _LONGEST_YEARS:
        return False
    in_quarters = all(number % 3 == 0 for number in numbers if number > 4)
    return not (in_quarters and longest >= 24 and longest != 30 and min(numbers) >= 1)


def _check_distinct(found: dict[int, float], labels: Sequence[str]) -> None:
    seen: dict[float, str] = {}
    for position, months in found.items():
        label = labels[position]
        if not 0 < months <= 150 * 12:
            raise DataError(
                f"Column {label!r} is a maturity of {months:g} months, but maturities must be "
                "above zero and at most 150 years: rename or remove it."
            )
        if months in seen:
            raise DataError(
                f"Columns {seen[months]!r} and {label!r} are duplicates, both with a maturity of "
                f"{months:g} months: keep one."
            )
        seen[months] = label


def _check_not_renamed(found: dict[int, float], labels: Sequence[str]) -> None:
    # pandas.read_csv renames a second m12 to m12.1, which would pass for 12.1 months.
    for position in found:
        if (renamed := f"{labels[position]}.1") in labels:
            raise DataError(f"Column {renamed!r} is a duplicate of {labels[position]!r}: keep one.")
