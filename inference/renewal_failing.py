"""Twenty outbreaks that are hard to fit: sudden starts, sporadic reports, surges and backlogs."""

from renewal_cases import parser

import rtjax

TIMES = {
    ("gamma:4.7,2.9", "gamma:7,3.5"): "iran_first_10days new_outbreak_10days closed_outbreak korea_takeoff "
    "italy_takeoff nicaragua_jump taiwan_surge diamond_princess",
    ("gamma:3.3,2.4", "gamma:6,3"): "kazakhstan_sporadic micronesia_sporadic seychelles_sporadic nauru_sporadic "
    "georgia_sporadic romania_leading_zeros uk_weekly_with_trickle finland_weekly",
    ("gamma:5,4", "gamma:2,1.5"): "cholera_soho_1854",
    ("gamma:16,4", "gamma:6,2"): "dengue_fais",
    ("gamma:13,4", "gamma:10,4"): "nipah_malaysia",
}


def report(name: str, fit: rtjax.Fit) -> None:
    estimates, latest = fit.estimates(), fit.latest().iloc[0]
    rt = estimates.query("variable == 'rt' and kind != 'forecast'")["median"]
    line = f"{name}: Rt {latest.rt:.2f} ({latest.lower_90:.2f} to {latest.upper_90:.2f}), first {rt.iloc[0]:.2f}"
    line += f", highest {rt.max():.2f}"
    for row in estimates.query("variable == 'cases' and kind == 'forecast'").head(1).itertuples():
        line += f"; next row {row.median:.0f} ({row.lower_90:.0f} to {row.upper_90:.0f})"
    print(f"{line}; {'reliable' if fit.reliable else 'UNRELIABLE'}", *(one.code for one in fit.notices), flush=True)


def main() -> None:
    folder = parser(__doc__).parse_args().data.parent / "field" / "failing"
    for (generation_time, delay), names in TIMES.items():
        model = rtjax.models.Renewal(generation_time=generation_time, delay=delay)
        for name in names.split():
            report(name, rtjax.fit(folder / f"{name}.csv", model, cumulative=False))
    report("mpox_spain, by cori", rtjax.fit(folder / "mpox_spain.csv", "cori", generation_time="gamma:9.5,6"))


if __name__ == "__main__":
    main()
