"""Whatever the command prints or writes about an unfinished month gives the day."""

import pandas as pd
import pytest

import atsm_bayes as ab
from tests.cli.test_commands import QUICK, atsm
from tests.helpers import daily
from tests.helpers.daily import day

pytestmark = pytest.mark.filterwarnings("default::atsm_bayes.AtsmWarning")


def test_a_fit_its_files_and_its_update_quote_the_day(tmp_path, capsys):
    table = daily.table(end="2020-03-10")
    table.loc["2020-03-05":, "m3"] = None
    table.to_csv(tmp_path / "early.csv")
    code, text, _ = atsm(capsys, "fit", tmp_path / "early.csv", *QUICK, "--out", tmp_path)
    assert not code
    for phrase in ("to 2020-03-10", "yield on 2020-03-10", "yield on 2021-03-10", "unfinished"):
        assert phrase in text
    page = (tmp_path / "report.html").read_text("utf-8")
    for phrase in ("As of 2020-03-10", "Yield on 2021-03-10", "on 2020-03-04", "unfinished"):
        assert phrase in page
    assert "-03-31" not in text + page
    for name, year in {
        "term_premium": 2020,
        "fitted": 2020,
        "factors": 2020,
        "forecast": 2021,
    }.items():
        last = pd.read_csv(tmp_path / f"{name}.csv").iloc[-1]
        assert (last["date"], last["as_of"]) == (f"{year}-03-31", f"{year}-03-10")

    fit = ab.load(tmp_path / "fit.nc")
    assert "to 2020-03-10" in repr(fit)
    assert fit.plot("curve").axes[0].get_title("left") == "The yield curve on 2020-03-10"
    (axes,) = fit.plot("forecast-curve").axes
    assert axes.get_title("left").endswith("2021-03-10")
    assert "Observed from 2020-03-04 to 2020-03-10" in axes.get_legend_handles_labels()[1]

    daily.table("2020-03-11", "2020-03-31").to_csv(tmp_path / "rest.csv")
    code, text, _ = atsm(capsys, "forecast", tmp_path, tmp_path / "rest.csv")
    assert not code
    assert "Forecast for 2021-03-31" in text
    assert "unfinished" not in text


def test_the_tidy_file_gives_the_days_back(tmp_path, capsys):
    daily.table(end="2020-03-10").to_csv(tmp_path / "daily.csv")
    arguments = tmp_path / "daily.csv", "--frequency", "monthly", "--out", tmp_path
    _, text, _ = atsm(capsys, "data", *arguments)
    assert text.count("2020-03-10") == 4
    tidy = ab.read_yields(tmp_path / "yields.csv")
    assert (day(tidy.dates), day(tidy.as_of)) == ("2020-03-31", "2020-03-10")
    assert (list(tidy.macro), tidy.ignored) == (["oil"], {})
