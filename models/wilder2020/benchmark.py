"""Score Rt on benchmarks/screening.csv, whose series come from a simulator that shares no code with rtjax."""

import pandas as pd
import scoring

import rtjax

TESTS = {"pcr": {"test_onset": "gamma:4,1.5", "test_duration": "gamma:14,5"}, "serology": {"test_onset": "gamma:17,5"}}


def main() -> None:
    parser = scoring.parser(__doc__, "screening-benchmark", "wallinga-teunis,cori,cori-informed,laplace")
    parser.add_argument("--replicates", type=int, default=5, help="of each of the 24 settings")
    parser.add_argument("--every", type=int, default=1, help="use only every so many of those series")
    given = parser.parse_args()
    parts = []
    series = pd.read_csv(given.data.parent / "benchmarks" / "screening.csv").groupby("series", sort=False)
    for name, data in [pair for pair in series if int(pair[0].rpartition("-")[2]) < given.replicates][:: given.every]:
        test, design, size = data.iloc[0][["test", "design", "size"]]
        own = {"uniform": {"tested_fraction": size, "test_delay": "gamma:3,2"}, "longitudinal": {"retest_days": 14}}
        settings = {"generation_time": "gamma:4.7,2.9", "population": 100_000, "sensitivity": 0.9, "design": design}
        model = rtjax.models.Screening(**settings, **TESTS[test], **own.get(design, {}))
        parts += [scoring.scored(name, data, model, method, given.out).assign(test=test) for method in given.methods]

    scores = pd.concat(parts, ignore_index=True)
    common = scores[scores["error"].notna().groupby([scores["series"], scores["day"]]).transform("all")]
    print(scoring.overall(scores).round(3).to_string())
    for title, rows, column in (
        ("Mean absolute error", scores, "error"),
        ("The same on the days that every method answers", common, "error"),
        ("Coverage of 90% intervals", scores, "inside_90"),
    ):
        print(f"\n{title}\n{rows.pivot_table(column, ['test', 'design'], 'method').round(3).to_string()}")


if __name__ == "__main__":
    main()
