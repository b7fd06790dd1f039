"""``rtjax demo``."""

from dataclasses import replace
from pathlib import Path

from rtjax.cli.options import OutFolder
from rtjax.cli.printing import deliver, say

_SETTINGS = {"generation_time": "gamma:4.7,2.9", "delay": "gamma:7,3.5"}


def command(out: OutFolder = Path("rtjax-demo")) -> None:
    """Fit a simulated outbreak, and draw it beside its true Rt."""
    from rtjax.data.reading import read
    from rtjax.planning.plans import make_plan
    from rtjax.results.storage import check_out
    from rtjax.workflow.fitting import fit_observations
    from rtjax.workflow.simulation import simulate

    check_out(out)
    say("Simulating an outbreak and fitting it. A first run takes longer, because it compiles the model.\n")
    plan = make_plan("renewal", settings=_SETTINGS)
    outbreak = simulate(plan.model)
    observations = read(outbreak[["date", "cases"]], plan.model.needs, plan.reading)
    fit = fit_observations(plan, replace(observations, source="a simulated outbreak"), progress=True)
    deliver(fit, out, truth=outbreak)

    estimates = fit.estimates().query("variable == 'rt' and kind != 'forecast'")
    rt = estimates.set_index("date")
    truth = outbreak.astype({"date": estimates["date"].dtype}).set_index("date")["true_rt"].reindex(rt.index).dropna()
    rt = rt.loc[truth.index]
    say(
        f"\nAgainst the true Rt, the estimate is off by {(rt['median'] - truth).abs().mean():.3f} on average, and the "
        f"90% interval holds it on {truth.between(rt['lower_90'], rt['upper_90']).mean():.0%} of days.\n"
        "For your own file of dates and counts, with your disease's two distributions:\n"
        f"  rtjax fit cases.csv --generation-time {_SETTINGS['generation_time']} --delay {_SETTINGS['delay']}"
    )
