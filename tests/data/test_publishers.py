"""Real downloads, against figures copied from their raw text."""

import numpy as np
import pandas as pd
import pytest

from atsm_bayes.data import read_yields
from atsm_bayes.errors import AtsmWarning
from tests.helpers.shared_data import shared_file

H15 = [1, 3, 6, 12, 24, 36, 60, 84, 120, 240, 360]
PAR, ZERO = "par semiannual", "zero continuous"
# Rows, maturities, frequency and quotation, and then cells by date and maturity.
FILES = {
    "FRB_H15_daily.csv": (
        (300, H15, f"daily {PAR}"),
        {("2022-01-26", 1): 0.06, ("2023-03-21", 360): 3.73, ("2022-02-21", 12): np.nan},
    ),
    "FRB_H15_monthly.csv": (
        (717, H15, f"monthly {PAR}"),
        {("1953-04-30", 12): 2.36, ("1953-04-30", 24): np.nan, ("2012-12-31", 120): 1.72},
    ),
    "FRB_H15_tbill_monthly.csv": (
        (948, [1, 3, 6, 12], "monthly discount simple"),
        {("1934-01-31", 3): 0.72, ("2012-12-31", 1): 0.04, ("2012-12-31", 6): 0.12},
    ),
    "treasury_daily_rates_2000.csv": (
        (251, H15[1:], f"daily {PAR}"),
        {("2000-01-03", 3): 5.48, ("2000-01-05", 240): 6.95, ("2000-12-29", 360): 5.46},
    ),
    "treasury_daily_rates_2026_resaved.csv": (
        (161, [1, 1.5, 2, 3, 4, *H15[2:]], f"daily {PAR}"),
        {("2026-01-02", 1.5): 3.71, ("2026-01-05", 4): 3.61, ("2026-08-21", 360): 5.27},
    ),
    "feds200628.csv": (
        (20, range(12, 361, 12), f"daily {ZERO}"),
        {("1961-06-14", 12): 2.9825, ("1961-06-19", 72): 3.8147, ("1961-06-14", 96): np.nan},
    ),
    "fred_DGS10_legacy.csv": (
        (300, [120], f"daily {PAR}"),
        {("1962-01-02", 120): 4.06, ("1963-02-22", 120): np.nan, ("1963-02-25", 120): 3.95},
    ),
    "fred_DGS3MO_current.csv": (
        (29, [3], f"daily {PAR}"),
        {("1981-09-01", 3): 17.01, ("1981-09-07", 3): np.nan, ("1981-10-09", 3): 13.96},
    ),
    "ecb_data_portal_yield_curve.csv": (
        (8, H15[1:], f"daily {ZERO}"),
        {("2004-09-06", 120): 4.262767, ("2004-09-06", 3): 2.001665, ("2004-09-15", 84): 3.79177},
    ),
    "bundesbank_BBK01.WZ9826.csv": (
        (548, [120], "monthly zero annual"),
        {("1972-09-30", 120): 8.08, ("1972-12-31", 120): 8.73, ("2018-04-30", 120): 0.6},
    ),
    "boe_GLC_nominal_daily_current_month.xlsx": (
        (6, range(6, 481, 6), f"daily {ZERO}"),
        {("2026-05-01", 6): 3.928756, ("2026-05-04", 12): np.nan, ("2026-05-08", 480): 5.415876},
    ),
    "boc_valet_bond_yields_all.csv": (
        (300, [24, 36, 60, 84, 120], f"daily {PAR}"),
        {("2001-01-02", 24): 5.11, ("2001-01-02", 120): 5.28, ("2002-03-11", 60): 5.07},
    ),
    "mof_jgbcm_all_shiftjis.csv": (
        (340, [*range(12, 121, 12), 180, 240, 300, 360, 480], f"daily {PAR}"),
        {("1974-09-24", 12): 10.327, ("1974-09-24", 120): np.nan, ("2020-03-31", 120): 0.031},
    ),
    "liu_wu_LW_monthly.xlsx": (
        (60, range(1, 361), f"monthly {ZERO}"),
        {("1961-06-30", 1): 2.092599, ("1966-05-31", 3): 4.679411, ("1966-05-31", 360): np.nan},
    ),
    "diebold_li_FBFitted.txt": (
        (372, [1, *range(3, 25, 3), 30, *range(36, 121, 12)], f"monthly {ZERO}"),
        {("1970-01-31", 1): 7.734, ("1970-02-28", 30): 7.057, ("2000-12-31", 120): 5.097},
    ),
}
TIDY = [
    "chib_ergashev_2009",
    "creal_wu_2014_open_proxy",
    "de_bundesbank_zero_monthly",
    "ea_ecb_aaa_zero_daily",
    "hlouskova_soegner_2015",
    "jp_mof_jgb_daily",
    "lemke_2005",
    "us_gsw_zero_monthly",
    "us_h15_cmt_daily",
    "us_liu_wu_monthly",
]


def publisher_file(name):
    return shared_file(f"../publisher-files/{name}")


@pytest.mark.parametrize("name", FILES)
def test_publisher_file_reads_with_no_options(name):
    (rows, maturities, conventions), cells = FILES[name]
    panel = read_yields(publisher_file(name))
    assert len(panel.dates) == rows
    assert list(panel.maturities) == list(maturities)
    assert f"{panel.frequency} {panel.yield_type} {panel.compounding}" == conventions
    assert panel.macro is None
    for cell, value in cells.items():
        assert panel.yields.loc[cell] == pytest.approx(value, abs=1e-6, nan_ok=True)


def test_macro_files_load_together():
    macro = [publisher_file("fred_CPILFENS.xls"), publisher_file("fred_md_current.csv")]
    series = read_yields(shared_file("us_gsw_zero_monthly.csv"), macro=macro).macro
    assert series.shape[1] == 1 + 127
    assert series.loc["2022-03-31", "CPILFENS"] == 289.305
    assert series.loc["2013-09-30", "RPI"] == 14082.895


def test_par_curve_can_be_chosen_from_the_gsw_file():
    panel = read_yields(publisher_file("feds200628.csv"), yield_type="par")
    assert (panel.yields.iloc[0, 0], panel.compounding) == (3.0025, "semiannual")


def test_fred_md_gives_a_curve_of_bills_and_notes():
    with pytest.warns(AtsmWarning, match="bond-equivalent"):
        panel = read_yields(publisher_file("fred_md_current.csv"))
    assert list(panel.maturities) == [3, 6, 12, 60, 120]


@pytest.mark.parametrize("name", TIDY)
def test_tidy_file_equals_what_pandas_reads(name):
    path = shared_file(f"{name}.csv")
    expected = pd.read_csv(path, index_col=0, parse_dates=True)
    expected = expected.filter(regex=r"^m\d+$")
    panel = read_yields(path)
    assert [f"m{months}" for months in panel.maturities] == list(expected.columns)
    np.testing.assert_array_equal(panel.dates, expected.index)
    np.testing.assert_array_equal(panel.yields, expected)
