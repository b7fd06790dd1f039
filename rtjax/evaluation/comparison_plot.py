"""The figure of Bayes factors over time."""

import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from rtjax.results import panels


def over_time(table: pd.DataFrame, best: str) -> Figure:
    figure, axes = pyplot.subplots(figsize=(8, 3.8), layout="constrained")
    axes.axhline(0, color=panels.GREY, linewidth=0.9)
    rivals = dict(list(table[table["run"] != best].groupby("run", sort=False)))
    lines = [axes.plot(panels.positions(own["date"]), own["log_bayes_factor"], ".-")[0] for own in rivals.values()]
    axes.set_title(f"Log Bayes factor against {panels.shortened(best, 40)}", loc="left", parse_math=False)
    axes.set_ylabel("From the data up to the date")
    panels.along_time(axes, table["date"])
    legend = axes.legend(lines, [panels.shortened(name, 40) for name in rivals], frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return panels.shown_once(figure)
