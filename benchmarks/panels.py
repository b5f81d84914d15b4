"""Five countries' panels, each at about eight maturities."""

import atsm_bayes as ab
from benchmarks.shared import shared_data

USUAL = [3, 6, 12, 24, 36, 60, 84, 120]
PANELS = {
    "Bundled US": (None, {}, USUAL),
    "Liu-Wu": ("us_liu_wu_monthly.csv", {}, USUAL),
    "Bundesbank": (
        "de_bundesbank_zero_monthly.csv",
        {"compounding": "annual"},
        [6, 12, 24, 36, 48, 60, 84, 120],
    ),
    "ECB": ("ea_ecb_aaa_zero_daily.csv", {}, None),
    "Japan": ("jp_mof_jgb_daily.csv", {"yield_type": "par"}, [12, 24, 36, 48, 60, 84, 120, 240]),
}


def panel(name):
    """Monthly zero yields over the file's whole span. The bundled data start in 1990."""
    file, options, maturities = PANELS[name]
    if file is None:
        return ab.datasets.us_treasury().to_zero().select("1990-01", maturities=maturities)
    data = ab.read_yields(shared_data(file), **options).resample("monthly").to_zero()
    return data.select(maturities=maturities)
