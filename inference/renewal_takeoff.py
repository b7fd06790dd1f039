"""US states at their 100th case in March 2020: from the last 14 days, is the next week's total in its 90% interval?"""

import numpy as np
import pandas as pd
from renewal_cases import TIMES, parser

import rtjax


def main() -> None:
    table = pd.read_csv(parser(__doc__).parse_args().data / "nyt" / "us-states.csv", parse_dates=["date"])
    totals = table.pivot(index="date", columns="state", values="cases").ffill().fillna(0)
    rows = []
    for state, total in totals.items():
        origin, new = total.index[np.argmax(total >= 100)], total.diff()
        if total.max() < 100 or origin.strftime("%Y-%m") != "2020-03":
            continue
        fit = rtjax.fit(new[:origin].tail(14).rename("cases").reset_index(), **TIMES, horizon=7, cumulative=False)
        week = np.nansum(fit.posterior.series["cases"][..., 14:], axis=-1)
        lower, median, upper = np.quantile(week, [0.05, 0.5, 0.95])
        came = new[origin:].iloc[1:8].sum()
        rows.append({"inside": lower <= came <= upper, "above": came > upper, "log_error": np.log(median / came)})
        print(f"{state}: Rt {fit.latest()['rt'][0]:.2f}; {median:.0f} ({lower:.0f} to {upper:.0f}) for {came:.0f}")
    print(f"{len(rows)} states:", pd.DataFrame(rows).mean().round(3).to_dict())


if __name__ == "__main__":
    main()
