"""Real yields in a panel: read as published, put on the right days, and kept."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import atsm_bayes as ab
from atsm_bayes.data.extension import extended, replaced_rows
from atsm_bayes.data.prepare import prepare_discrete
from atsm_bayes.data.storage import panel_from_dataset, panel_to_dataset
from tests.helpers.support import quietly

DAYS = pd.bdate_range("2021-01-04", "2021-07-22")
_WALK = np.random.default_rng(0).normal(0, 0.04, (len(DAYS), 2)).cumsum(axis=0)
NOMINAL = pd.DataFrame(3 + _WALK[:, :1] + [0, 0.5, 1], DAYS, ["m12", "m60", "m120"]).round(4)
REAL = pd.DataFrame(1.5 + _WALK[:, 1:] + [0, 0.4], DAYS, ["m60", "m120"]).round(4)


def panel(nominal=NOMINAL, real=REAL, **options):
    with quietly():
        return ab.YieldPanel.from_frame(nominal, real=real, **options)


def test_real_yields_have_their_own_maturities_start_and_gaps():
    real = REAL["2021-03":].drop(pd.Timestamp("2021-04-06"))
    read = panel(real=real)
    assert list(read.real) == [60, 120]
    np.testing.assert_array_equal(read.real, real.reindex(DAYS))
    assert "real maturities (months): 60, 120" in repr(read)
    assert panel(real=None).real is None


def test_the_feds_file_gives_its_zero_yields(request):
    file = request.path.parent / "hard" / "tips_curve.csv"
    read = panel(real=file)
    assert read.real.loc["2021-03-12"].to_dict() == {24: 2.411, 60: 2.625, 120: 2.813}
    assert read.macro is None


@pytest.mark.parametrize("label", ["{} YR", "{} yr", "X{}.YR", "x{}_yr"])
def test_the_treasurys_par_curve_becomes_zero_yields(tmp_path, label):
    flat = pd.DataFrame(dict.fromkeys(map(label.format, [5, 7, 10, 20, 30]), -REAL["m60"]))
    flat[::-1].rename_axis("Date").to_csv(tmp_path / "rates.csv", date_format="%m/%d/%Y")
    expected = 200 * np.log1p(flat / 200)  # A flat par curve is its own zero curve.
    np.testing.assert_allclose(panel(real=tmp_path / "rates.csv").real, expected, atol=1e-6)


def test_the_bank_of_englands_workbook_gives_its_spot_curve(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "info"
    for name, kind, shift in (("2. fwd curve", "forward", 1), ("4. spot curve", "spot", 0)):
        sheet = book.create_sheet(name)
        rows = [
            [None, f"UK implied real {kind} curve"],
            [],
            ["Maturity"],
            ["years:", 2.5, 5, 10],
            [],
        ]
        rows += [[day, None, *(x + shift)] for day, x in zip(DAYS, REAL.to_numpy(), strict=True)]
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "GLC Real daily data.xlsx")
    np.testing.assert_allclose(
        panel(real=tmp_path / "GLC Real daily data.xlsx").real[[60, 120]], REAL
    )


def test_one_file_can_give_both_curves(tmp_path):
    file = tmp_path / "both.csv"
    both = pd.concat([NOMINAL, REAL], axis=1)
    both.set_axis(["SVENY01", "SVENY05", "SVENY10", "TIPSY05", "TIPSY10"], axis=1).to_csv(file)
    assert "real=" in ab.read_yields(file).inferred["real"]
    read = ab.read_yields(file, real=file)
    np.testing.assert_array_equal(np.hstack([read.yields, read.real]), both)


@pytest.mark.parametrize(
    ("real", "message"),
    [
        (NOMINAL, "nominal ones over again"),
        (REAL.set_axis(["DGS5", "DGS10"], axis=1), "holds nominal yields"),
        (REAL.add_suffix(" breakeven"), "inflation rates|names a maturity"),
        (REAL.set_axis(DAYS - pd.DateOffset(years=5)), "days in common"),
        (REAL / 100, "units"),
    ],
)
def test_what_is_no_real_curve_is_refused(real, message):
    with pytest.raises(ab.DataError, match=message):
        panel(real=real, units="percent")


def test_a_month_takes_real_yields_from_the_day_of_its_nominal_ones():
    real = REAL.drop(REAL["2021-03-15":"2021-03-31"].index)
    nominal = NOMINAL[:"2021-07-09"]
    for monthly in (
        panel(nominal, real).resample("monthly"),
        panel(nominal, real, frequency="monthly"),
    ):
        expected = real.reindex(monthly.as_of)  # March's is too old, and July's is of the 9th.
        np.testing.assert_array_equal(monthly.real, expected)
        assert monthly.real.isna().any(axis=1).sum() == 1


def test_averages_of_one_curve_go_with_averages_of_the_other():
    expected = REAL.resample("ME").mean()
    np.testing.assert_allclose(panel().resample("monthly", mean=True).real, expected)
    np.testing.assert_allclose(panel(frequency="monthly", averaged=True).real, expected)


def test_monthly_real_yields_go_to_the_last_trading_day_and_never_early():
    read = panel(real=REAL.resample("ME").last()).real.dropna()
    np.testing.assert_array_equal(read.index, pd.date_range("2021-01", "2021-07", freq="BME"))
    np.testing.assert_array_equal(read, REAL.loc[read.index])


def test_selection_and_storage_keep_them():
    chosen = panel().resample("monthly").select("2021-02", "2021-05", [12], real=["10Y"])
    expected = REAL[["m120"]].resample("ME").last()["2021-02":"2021-05"]
    for kept in (chosen, panel_from_dataset(panel_to_dataset(chosen))):
        assert list(kept.real) == [120]
        np.testing.assert_array_equal(kept.real, expected)
    assert chosen.select(real=[]).real is None
    with pytest.raises(ab.DataError, match="no real maturity 24"):
        chosen.select(real=[24])


def test_an_update_finishes_a_month_in_both_curves():
    old, whole = (x.resample("monthly") for x in (panel().select(end="2021-05-12"), panel()))
    with quietly():
        carried, bare = (extended(old, new) for new in (whole, whole.select(real=[])))
    pd.testing.assert_frame_equal(carried.real, whole.real)
    # Those of 12 May must not pass for the real yields of the month's end.
    assert bare.real.notna().all(axis=1).tolist() == [True] * 4 + [False] * 3


def test_an_update_takes_late_real_yields_and_no_revisions():
    old = panel(real=REAL[:"2021-06-30"]).resample("monthly")
    with pytest.warns(ab.AtsmWarning, match="revise earlier real yields"):
        carried = extended(old, panel(real=REAL + 0.1).resample("monthly"))
    assert replaced_rows(old, carried).tolist() == [False] * 6 + [True]
    np.testing.assert_allclose(carried.real.iloc[-1], REAL.iloc[-1] + 0.1)


def test_a_nominal_model_says_that_it_leaves_them_out():
    with pytest.warns(ab.AtsmWarning, match="fit 'real-nominal'"):
        assert prepare_discrete(panel().resample("monthly")).real is None
