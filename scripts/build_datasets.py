"""Write the bundled US Treasury CSV files from the St. Louis Fed database of Debian's gretl-data.

Usage: python scripts/build_datasets.py FOLDER, where FOLDER holds fedstl.idx and fedstl.bin.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

BUNDLED = Path(__file__).resolve().parents[1] / "atsm_bayes" / "data" / "bundled"
MISSING = -999
YIELD_CODES = {
    "m1": "gs1m",
    "m3": "gs3m",
    "m6": "gs6m",
    "m12": "gs1",
    "m24": "gs2",
    "m36": "gs3",
    "m60": "gs5",
    "m84": "gs7",
    "m120": "gs10",
    "m240": "gs20",
    "m360": "gs30",
}


def read_database(folder: Path) -> dict[str, pd.Series]:
    """The monthly and quarterly series, by code.

    After a title, the index has two lines a series: its code and description, then a line such
    as "M  1953.04 - 2022.09  n = 834". The binary file holds their values end to end.
    """
    lines = (folder / "fedstl.idx").read_text(encoding="latin-1").splitlines()[1:]
    values = np.fromfile(folder / "fedstl.bin", dtype="<f4")
    database, offset = {}, 0
    for description, span in zip(lines[::2], lines[1::2], strict=True):
        frequency, start, *_, count = span.split()
        stored = values[offset : offset + int(count)]
        offset += int(count)
        if frequency in ("M", "Q"):
            first = start.replace(".", "-" if frequency == "M" else "Q")
            periods = pd.period_range(first, periods=len(stored), freq=frequency)
            # The shortest decimal that gives the same float32 is the published figure.
            series = pd.Series(stored.astype(str).astype(float), periods)
            database[description.split()[0]] = series.mask(series == MISSING)
    if offset != len(values):
        raise SystemExit("fedstl.idx and fedstl.bin differ in length: take both from one release.")
    return database


def annual_growth(level: pd.Series) -> pd.Series:
    return (100 * (level / level.shift(12) - 1)).round(4)


def monthly_table(database: dict[str, pd.Series]) -> pd.DataFrame:
    yields = pd.DataFrame({label: database[code] for label, code in YIELD_CODES.items()})
    # The 30-year series was suspended; what stands in the gap is extrapolated from shorter bonds.
    yields.loc["2002-03":"2006-01", "m360"] = np.nan
    return yields.assign(
        inflation=annual_growth(database["cpiaucsl"]),
        unemployment=database["unrate"],
        ip_growth=annual_growth(database["indpro"]),
        fed_funds=database["fedfunds"],
    )


def quarterly_table(monthly: pd.DataFrame, database: dict[str, pd.Series]) -> pd.DataFrame:
    last_months = monthly[monthly.index.month % 3 == 0]
    return last_months.set_axis(last_months.index.asfreq("Q")).assign(
        real_gdp=database["gdpc1"], capacity_utilisation=database["cumfn"]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of fedstl.idx and fedstl.bin")
    database = read_database(parser.parse_args().folder)
    monthly = monthly_table(database)
    for name, table in (("monthly", monthly), ("quarterly", quarterly_table(monthly, database))):
        table.set_axis(table.index.end_time.date).to_csv(
            BUNDLED / f"us_treasury_{name}.csv",
            index_label="date",
            float_format="%.8g",
            lineterminator="\n",
        )


if __name__ == "__main__":
    main()
