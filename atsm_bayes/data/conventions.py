"""The conventions that a panel can declare, and their defaults."""

from typing import Any, Literal, get_args

from atsm_bayes.errors import DataError, unknown_name

Frequency = Literal["daily", "weekly", "monthly", "quarterly"]
YieldType = Literal["zero", "par"]
Compounding = Literal["continuous", "annual", "semiannual"]
Units = Literal["percent", "decimal", "basis_points"]
MaturityUnit = Literal["months", "years"]

PERIOD_MONTHS = {"monthly": 1, "quarterly": 3}
# A year has 261 weekdays, and a holiday is a missing row.
STEP_YEARS = {"daily": 7 / 5 / 365.25, "weekly": 7 / 365.25, "monthly": 1 / 12, "quarterly": 1 / 4}
PAYMENTS_A_YEAR = {"annual": 1, "semiannual": 2}


def check_option(name: str, value: object, choices: Any) -> None:
    """Refuse a value that is neither None nor a member of the Literal type `choices`."""
    if value is not None and value not in get_args(choices):
        raise unknown_name(name, value, get_args(choices))


def resolve_quotation(
    yield_type: YieldType | None, compounding: Compounding | None
) -> tuple[YieldType, Compounding]:
    """Fill in the defaults: zero yields compound continuously, par yields twice a year."""
    check_option("yield_type", yield_type, YieldType)
    check_option("compounding", compounding, Compounding)
    if yield_type != "par":
        return "zero", compounding or "continuous"
    if compounding == "continuous":
        raise DataError(
            "Par yields compound as often as their coupons are paid: "
            "pass compounding='semiannual' or 'annual'."
        )
    return "par", compounding or "semiannual"
