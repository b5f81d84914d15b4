"""Random panels, written in random dialects, read back equal."""

import csv
import io
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from atsm_bayes.data import read_yields
from atsm_bayes.errors import AtsmError

LABELS = [
    lambda months: f"m{months}",
    lambda months: f"{months} Months",
    lambda months: f"{months // 12}Y" if months % 12 == 0 else f"{months}M",
    lambda months: f"{months / 12:.4g}-year yield",
    lambda months: f"GOV.{months}M.YLD",
    lambda months: f"{months // 12 * 365}d" if months % 12 == 0 else f"{months * 30}d",
    str,
]
DAY_STYLES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y", "%B %d, %Y"]
MONTH_STYLES = ["%Y-%m", "%Y%m", "%YM%m", "%b %Y"]
STEPS = {"B": "daily", "W-FRI": "weekly", "QE": "quarterly"} | dict.fromkeys(
    ["ME", "MS", "BME"], "monthly"
)


def pick(rng, items):
    return items[rng.integers(len(items))]


def random_panel(rng):
    step = pick(rng, list(STEPS))
    start = pd.Timestamp("1960-01-01") + pd.Timedelta(days=int(rng.integers(20_000)))
    dates = pd.date_range(start, periods=rng.integers(26, 40), freq=step)
    months = [3, *sorted(rng.choice([6, 12, 18, 24, 60, 84], rng.integers(4), False).tolist()), 120]
    walk = rng.normal(0, 0.05, (len(dates), len(months))).cumsum(axis=0)
    values = (rng.uniform(-0.5, 9) + np.linspace(0, 3, len(months)) + walk).round(3)
    values[rng.random(values.shape) < 0.1] = np.nan
    return pd.DataFrame(values, dates, months), STEPS[step]


def random_rows(rng, yields, frequency, typed, comma):
    """Rows of cells, and the options that their dialect needs."""
    style = pick(rng, ["serial", *DAY_STYLES, *(MONTH_STYLES if frequency == "monthly" else [])])
    if style == "serial":
        dates = (yields.index - pd.Timestamp("1899-12-30")).days.tolist()
    else:
        dates = list(yields.index.date if typed else yields.index.strftime(style))
    units, scale = pick(rng, [("percent", 1), ("decimal", 0.01), ("basis_points", 100)])
    sign = pick(rng, ["", "%"]) if units == "percent" else ""
    missing, label = pick(rng, ["NA", ".", "-", "#N/A", "ND", "-999.99"]), pick(rng, LABELS)

    def cell(value):
        text = missing if np.isnan(value) else f"{value * scale:.8g}{sign}"
        if typed and not np.isnan(value):
            return value * scale
        return text.replace(".", ",") if comma and text != "." else text

    order = rng.permutation(yields.shape[1])
    if rng.random() < 0.3:
        header = ["date", "maturity", "value"]
        rows = [
            [date, label(yields.columns[k]), cell(row[k])]
            for date, row in zip(dates, yields.to_numpy(), strict=True)
            for k in order
        ]
    else:
        header = ["Date", *(label(yields.columns[k]) for k in order)]
        rows = [[d, *map(cell, row[order])] for d, row in zip(dates, yields.values, strict=True)]
    rows = [header, *(rows if rng.random() < 0.5 else rows[::-1])]
    if rng.random() < 0.3:
        rows = [[*row, "flag" if row is header else pick(rng, ["p", "final"])] for row in rows]
    if units != "percent" and rng.random() < 0.5:
        return [[f"Yields in {units.replace('_', ' ')}"], [], *rows], {}
    if rng.random() < 0.5:
        rows = [["Courbe des taux, édition 2"], [], *rows, [], ["Source: the bank"]]
    return rows, {} if units == "percent" else {"units": units}


def random_file(rng, yields, frequency, write, workbook):
    if rng.random() < 0.15:
        rows, options = random_rows(rng, yields, frequency, typed=True, comma=False)
        return workbook(About=[["Read me"]], Data=rows), options
    delimiter = pick(rng, ",;\t |")
    rows, options = random_rows(rng, yields, frequency, False, comma=rng.random() < 0.4)
    text = io.StringIO()
    quoting, ending = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), pick(rng, ["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
    encoding = pick(rng, ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
    return write(text.getvalue().encode(encoding)), options


@pytest.mark.parametrize(
    "seeds", [range(150), pytest.param(range(150, 5000), marks=pytest.mark.slow)]
)
def test_a_panel_survives_any_dialect(seeds, write, workbook):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        yields, frequency = random_panel(rng)
        path, options = random_file(rng, yields, frequency, write, workbook)
        try:
            panel = read_yields(path, **options)
        except (AtsmError, Warning) as error:
            pytest.fail(f"Seed {seed}: {error}")
        period = {"monthly": "M", "quarterly": "Q"}.get(frequency, "D")
        assert panel.frequency == frequency, seed
        assert panel.dates.to_period(period).equals(yields.index.to_period(period)), seed
        assert list(panel.maturities) == list(yields.columns), seed
        assert panel.macro is None, seed
        np.testing.assert_allclose(panel.yields, yields, atol=1e-9, err_msg=f"Seed {seed}")


@pytest.mark.parametrize("count", [150, pytest.param(5000, marks=pytest.mark.slow)])
def test_damaged_files_raise_only_our_errors(count, write, workbook):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        path, options = random_file(rng, *random_panel(rng), write, workbook)
        content = bytearray(path.read_bytes())
        for _ in range(rng.integers(1, 6)):
            start = rng.integers(min(len(content) + 1, pick(rng, [100, 10_000])))
            piece = pick(rng, [b"", b"\n", b",", b'"', b"0", b" ", b"\t", rng.bytes(2)])
            content[start : start + pick(rng, [0, 1, 1, 3, 30, 10_000])] = piece
        with suppress(AtsmError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning)
            read_yields(write(bytes(content)), **options)
