"""How often the 90% intervals of renewal's further parts hold the truth, on epidemics simulated person by person.

python models/parts/calibration.py [PART ...] [--count 40] [--first-seed 100]
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import people
from people import LEAD

import rtjax

GENERATION, DELAY, TO_ADMISSION, TO_DEATH = (4.7, 2.9), (7.0, 3.5), (10.0, 4.0), (20.0, 8.0)
DAYS, AHEAD = 112, 14

Scores = Iterator[tuple[str, float, float]]
"""What is scored, the share of its intervals that hold the truth, and the mean absolute error of its medians."""


def gamma(time: people.Time) -> str:
    return f"gamma:{time[0]:g},{time[1]:g}"


def fitted(data: pd.DataFrame, horizon: int = 0, **settings: Any) -> rtjax.Fit:
    model = rtjax.models.Renewal(generation_time=gamma(GENERATION), **settings)
    return rtjax.fit(data, model, horizon=horizon, progress=False)


def scored(name: str, rows: Any, truth: Any, relative: bool = False) -> tuple[str, float, float]:
    """A count on the end of an interval is half inside."""
    lower, median, upper = (np.asarray(rows[key], float) for key in ("lower_90", "median", "upper_90"))
    held = (np.sign(truth - lower) + np.sign(upper - truth)) / 2
    return (
        name,
        float(np.mean(held)),
        float(np.mean(np.abs(median - truth) / (np.maximum(truth, 1) if relative else 1))),
    )


def by_day(fit: rtjax.Fit, variable: str, truth: np.ndarray, name: str = "", last: int = 0) -> tuple[str, float, float]:
    rows = fit.estimates().query("variable == @variable").iloc[-last:]
    days = (rows["date"] - people.START).dt.days.to_numpy()
    return scored(name or variable, rows, truth[LEAD + days], relative=truth.dtype.kind == "i")


def parameter(fit: rtjax.Fit, name: str, truth: float) -> tuple[str, float, float]:
    return scored(name, fit.parameters().set_index("parameter").loc[name], truth)


def epidemic(rng: np.random.Generator, days: int = DAYS) -> tuple[np.ndarray, np.ndarray]:
    rt = people.waves(days, rng)
    return rt, people.infections(rt, [(0, GENERATION)], 10 ** rng.uniform(2, 3.3), rng)


def share(rng: np.random.Generator) -> Scores:
    """Weekly percentages to two decimals, among 5,000 to 500,000 visits a week that vary by 4%."""
    (rt, infections), visits = epidemic(rng), 10 ** rng.uniform(3.7, 5.7)
    own = people.events(infections, min(0.02 * visits / 7 / infections[LEAD:].mean(), 1.0), DELAY, rng)
    data = people.table(weekly=True, own=own)
    data["percent_visits"] = np.round(100 * data["own"] / (data["own"] + visits * rng.lognormal(0, 0.04, len(data))), 2)
    yield by_day(fitted(data.drop(columns="own"), ed_share_delay=gamma(DELAY)), "rt", rt)


def beds(rng: np.random.Generator) -> Scores:
    """The file has 75% to 100% of the admissions, and lacks the beds of the last two weeks or of none."""
    _, infections = epidemic(rng, DAYS + AHEAD)
    mean = rng.uniform(4, 14)
    stay, admitted = (mean, mean * rng.uniform(0.6, 1.2)), people.events(infections, 0.1, TO_ADMISSION, rng)
    truth = people.in_beds(admitted, stay, rng)
    data = people.table(admissions=rng.binomial(admitted, rng.uniform(0.75, 1)), occupancy=truth)
    hidden = data.assign(occupancy=data["occupancy"].where(data.index < DAYS))
    for name, given in (("stay given", gamma(stay)), ("stay learned", None)):
        settings = {"admission_delay": gamma(TO_ADMISSION), "stay": given}
        fit = fitted(hidden, **settings)
        yield by_day(fit, "occupancy", truth, f"two weeks of beds, admissions known, {name}", AHEAD)
        fit = fitted(data[:DAYS], AHEAD, **settings)
        yield by_day(fit, "occupancy", truth, f"two weeks of beds, admissions forecast, {name}", AHEAD)
    yield parameter(fit, "stay_mean", mean)


def projected(rng: np.random.Generator) -> Scores:
    """Each fit is scored on ten truths, whose ratios and times are drawn from what was assumed."""
    _, infections = epidemic(rng)
    data = people.table(cases=people.events(infections, 0.4, DELAY, rng))
    assumed = {"admissions": (0.08, 0.02, TO_ADMISSION), "deaths": (0.02, 0.005, TO_DEATH)}
    project = {
        role: {"ratio": (mean, sd), "delay": gamma(time), "delay_uncertainty": (1.5, 0.5)}
        for role, (mean, sd, time) in assumed.items()
    }
    fit = fitted(
        data, delay=gamma(DELAY), reporting_rate=0.4, project=project, stay="gamma:9,8", stay_uncertainty=(1, 1)
    )
    for _ in range(10):
        truths = {
            role: people.events(infections, max(rng.normal(mean, sd), 1e-3), tuple(rng.normal(time, (1.5, 0.5))), rng)
            for role, (mean, sd, time) in assumed.items()
        }
        yield from (by_day(fit, f"projected_{role}", truth) for role, truth in truths.items())
        yield by_day(fit, "occupancy", people.in_beds(truths["admissions"], tuple(rng.normal((9, 8))), rng))


def severity(rng: np.random.Generator) -> Scores:
    """Ten series each, growing or not, with ratios from 0.5% to 95%. Half begin with their first case."""
    for index in range(10):
        ratio, delay = np.exp(rng.uniform(np.log(0.005), np.log(0.95))), (12.0, 7.0)
        days = np.arange(-LEAD, rng.integers(45, 120))
        cases = rng.poisson(
            10 ** rng.uniform(0.5, 2) * np.exp(rng.uniform(-0.02, 0.04) * days) * (days >= -LEAD * (index % 2))
        )
        if index % 2 == 0:
            cases = rng.binomial(cases, np.clip(days / 30, 0, 1) ** 3)
        found = rtjax.severity(people.table(cases=cases, deaths=people.events(cases, ratio, delay, rng)), gamma(delay))
        last = found.table().iloc[-1]
        yield scored("overall", last, ratio)
        yield scored("recent", {key: last[f"recent_{key}"] for key in ("lower_90", "median", "upper_90")}, ratio)


def variant(rng: np.random.Generator) -> Scores:
    """Weekly rows. 20 to 500 samples are sequenced in two weeks of three, and the variant starts at 0.3% to 3%."""
    advantage, level = rng.uniform(1.15, 1.6), 10 ** rng.uniform(3, 4)
    rt = people.waves(DAYS + 100, rng, advantage**-0.5)
    rt[LEAD + DAYS :] = 1 / advantage
    kinds = [
        people.infections(rt * factor, [(0, GENERATION)], level * part, rng, since=LEAD - 10)
        for factor, part in ((1.0, 1.0), (advantage, 10 ** rng.uniform(-2.5, -1.5)))
    ]
    others, own = (people.events(kind[: LEAD + DAYS], 0.3, DELAY, rng) for kind in kinds)
    data = people.table(weekly=True, cases=others + own, own=own)
    data["sequenced"] = np.minimum(int(10 ** rng.uniform(1.3, 2.7)), data["cases"])
    data["variant"] = rng.hypergeometric(data["own"], data["cases"] - data["own"], data["sequenced"])
    data.loc[rng.random(len(data)) < 1 / 3, ["sequenced", "variant"]] = np.nan
    if data["variant"].sum() > 0:
        fit = fitted(data.drop(columns="own"), delay=gamma(DELAY))
        yield parameter(fit, "variant_advantage", advantage)
        yield by_day(fit, "variant_rt", rt * advantage)
        yield by_day(fit, "variant_share", kinds[1] / np.maximum(kinds[0] + kinds[1], 1))
        dates = fit.tables["variant_dominance"].set_index("chance")["date"].reindex([0.05, 0.5, 0.95])
        days = (dates - people.START).dt.days.fillna(DAYS + 365).to_numpy()
        if kinds[1][-1] > kinds[0][-1]:
            truth = np.flatnonzero(kinds[1] <= kinds[0]).max() + 1 - LEAD
            yield scored("day of dominance", dict(zip(("lower_90", "median", "upper_90"), days, strict=True)), truth)


def changes(rng: np.random.Generator) -> Scores:
    """The generation time falls to 2.8 days on day 45, and the delay to 3 days for those infected from day 70."""
    rt, shorter, quicker = people.waves(DAYS, rng), (2.8, 1.6), (3.0, 2.0)
    infections = people.infections(rt, [(0, GENERATION), (LEAD + 45, shorter)], 10 ** rng.uniform(2.3, 3.3), rng)
    early = np.arange(len(rt)) < LEAD + 70
    cases = people.events(infections * early, 0.6, DELAY, rng) + people.events(infections * ~early, 0.6, quicker, rng)
    data = people.table(cases=people.as_reported(cases, rng))
    given = {"generation_time_changes": {"2024-02-15": gamma(shorter)}, "delay_changes": {"2024-03-11": gamma(quicker)}}
    yield by_day(fitted(data, delay=gamma(DELAY), **given), "rt", rt)
    yield by_day(fitted(data, delay=gamma(DELAY)), "rt", rt, "rt, without the settings")


def control(rng: np.random.Generator) -> Scores:
    """The same epidemics without a change, which show how the model covers on these smooth waves by itself."""
    rt = people.waves(DAYS, rng)
    infections = people.infections(rt, [(0, GENERATION)], 10 ** rng.uniform(2.3, 3.3), rng)
    data = people.table(cases=people.as_reported(people.events(infections, 0.6, DELAY, rng), rng))
    yield by_day(fitted(data, delay=gamma(DELAY)), "rt", rt)


def waning(rng: np.random.Generator) -> Scores:
    """200 days in which more are infected than there are people, with immunity of 40 to 100 days."""
    size, rate, rt = 100_000, 1 / rng.uniform(40, 100), people.waves(200, rng, 1.5)
    immune = np.zeros(len(rt), int)

    def susceptible(day: int, infected: int) -> float:
        if day > LEAD:
            immune[day] = rng.binomial(immune[day - 1], np.exp(-rate)) + infected
        return max(1 - immune[day] / size, 0.0)

    infections = people.infections(rt, [(0, GENERATION)], 30, rng, susceptible, since=LEAD - 15)
    data = people.table(cases=people.as_reported(people.events(infections, 0.5, DELAY, rng), rng))
    fit = fitted(data, delay=gamma(DELAY), population=size, reporting_rate=0.3, waning_rate=rate)
    yield by_day(fit, "rt", rt * (1 - immune / size))
    yield by_day(fit, "susceptible_fraction", 1 - immune / size)


PARTS: dict[str, Callable[[np.random.Generator], Scores]] = {
    part.__name__: part for part in (share, beds, projected, severity, variant, changes, control, waning)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"of {', '.join(PARTS)}")
    parser.add_argument("--count", type=int, default=40, help="of epidemics")
    parser.add_argument("--first-seed", type=int, default=100, help="the parts were built on seeds below 100")
    given = parser.parse_args()
    rtjax.use_compile_cache()
    for name in given.parts:
        seeds = range(given.first_seed, given.first_seed + given.count)
        rows = [(seed, *row) for seed in seeds for row in PARTS[name](np.random.default_rng(seed))]
        each = pd.DataFrame(rows, columns=["seed", name, "held", "error"]).groupby([name, "seed"], sort=False).mean()
        summary = each.groupby(name, sort=False).agg(
            epidemics=("held", "size"), coverage=("held", "mean"), se=("held", "sem"), error=("error", "mean")
        )
        print(summary.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
