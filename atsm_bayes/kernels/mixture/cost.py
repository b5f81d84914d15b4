"""What the mixture filter may cost. Its work and memory grow as components ** degree."""

from atsm_bayes.limits import LimitError

MOST_PATHS = 2**16
#: Updates by one series in one pass, at some tens of nanoseconds each.
MOST_UPDATES = 100_000_000
#: Numbers held at once, at eight bytes each.
MOST_NUMBERS = 50_000_000


def check_cost(components: int, degree: int, dates: int, series: int, states: int) -> None:
    """Refuse a filter that would exhaust time or memory."""
    depth = min(degree, dates) if components > 1 else 1
    name, remedy = f"AMF({degree}) with {components} components", "Lower the degree, or use fewer"
    if components ** min(depth, 64) > MOST_PATHS:
        raise LimitError(
            f"{name} follows {components}^{depth} paths, and the limit is {MOST_PATHS:,}. "
            f"{remedy} components: degrees above 3 rarely change the result."
        )
    nodes = sum(components**level for level in range(1, depth + 1))
    updates = nodes * series * (dates - depth + 1)
    numbers = nodes * (series + 3 * components * states) * (states + 2)
    for needed, most, what in (
        (updates, MOST_UPDATES, "updates in each pass"),
        (numbers, MOST_NUMBERS, "numbers in memory"),
    ):
        if needed > most:
            raise LimitError(
                f"{name} needs {needed:,} {what}, and the limit is {most:,}. "
                f"{remedy} components, dates or maturities."
            )
