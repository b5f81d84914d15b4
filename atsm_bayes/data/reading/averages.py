"""Whether a source's yields are averages over each period, or those of one day in it."""

from collections.abc import Sequence

from atsm_bayes.data.cells import shortened
from atsm_bayes.data.conventions import PERIOD_MONTHS
from atsm_bayes.data.notes import ReadingNotes
from atsm_bayes.data.options import Frequency, Options, spell
from atsm_bayes.data.reading.labels import averaging_in
from atsm_bayes.data.reading.series import Part
from atsm_bayes.errors import DataError, notify


def are_averages(
    curves: Sequence[Part], frequency: Frequency, options: Options, record: ReadingNotes
) -> bool | None:
    """What the user or the sources say, or None if nobody does."""
    if frequency not in PERIOD_MONTHS:
        if options.averaged:
            raise DataError(
                f"Only monthly or quarterly yields can be averages, and these are {frequency}: "
                f"pass {spell('frequency', 'monthly')} to average them, or leave out "
                f"{spell('averaged')}."
            )
        return False
    if options.averaged is not None:
        return options.averaged
    said: dict[bool, tuple[str, str]] = {}
    for part in curves:
        if part.frequency in ("daily", "weekly"):
            said[False] = part.source, ""
        elif found := averaging_in(part.wording):
            said[found[0]] = part.source, found[1]
    if len(said) > 1:
        notify(
            f"{said[True][0]} holds averages, and {said[False][0]} the yields of single days. "
            f"Took all for single days: give files of one kind, or pass {spell('averaged', True)}."
        )
        return False
    if True in said:
        record.note("averaged", f"yes, going by {shortened(said[True][1], 110)!r}")
    return next(iter(said), None)
