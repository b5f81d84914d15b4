import pandas as pd
import pytest

from atsm_bayes.data import YieldPanel, read_yields
from atsm_bayes.errors import LimitError
from atsm_bayes.support.limits import LIMITS, check_limit

ROWS = [["date", "3M", "1Y", "10Y"], *([f"2020-0{month}", 1.5, 2, 3] for month in range(1, 5))]


def test_a_limit_is_inclusive_and_its_error_gives_both_figures():
    check_limit("horizon", 1200)
    with pytest.raises(LimitError, match=r"horizon \(1,201, and the limit is 1,200\)"):
        check_limit("horizon", 1201)


@pytest.mark.parametrize("name", ["file", "workbook", "cells", "columns", "dates", "maturities"])
def test_readers_hold_each_limit(name, monkeypatch, read, workbook):
    monkeypatch.setitem(LIMITS, name, LIMITS[name]._replace(most=2))
    what = LIMITS[name].what
    with pytest.raises(LimitError, match=what):
        read_yields(workbook(data=ROWS))
    if name != "workbook":
        with pytest.raises(LimitError, match=what):
            read("|".join(",".join(map(str, row)) for row in ROWS))
    if name not in ("workbook", "file"):
        with pytest.raises(LimitError, match=what):
            YieldPanel.from_frame(pd.DataFrame(ROWS[1:], columns=ROWS[0]))
