"""nss-engine's term premia with and without surveys: on the whole sample, and at given ends."""

import sys

import numpy as np
import pandas as pd
from nss_engine.data import parse_spf_bill_forecasts
from nss_engine.termpremium import fit_acm


def main(question, answer):
    given = np.load(question)
    yields = pd.DataFrame(given["yields"], pd.DatetimeIndex(given["dates"]), np.arange(1, 121) / 12)
    spf = parse_spf_bill_forecasts(pd.DataFrame(given["spf"], columns=given["codes"]))

    def premia(panel, surveys):
        fit = fit_acm(panel, surveys=surveys)
        return np.column_stack([fit.decomposition(m / 12)["term_premium"] for m in given["months"]])

    results = {}
    for name, surveys in (("surveys", spf), ("plain", None)):
        results[name] = premia(yields, surveys)
        results[f"{name} then"] = [premia(yields[:end], surveys)[-1] for end in given["ends"]]
    np.savez(answer, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
