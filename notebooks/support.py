"""What the notebooks share: their size, their data, and the look of their figures."""

import os
import tomllib
import warnings
from pathlib import Path

import matplotlib
import pandas as pd

import rtjax

REDUCED = os.environ.get("RTJAX_REDUCED", "") not in ("", "0")
"""Whether to run at the small size that only checks the code."""

RUN_FILES = Path(__file__).resolve().parents[1] / "models"

matplotlib.rcParams.update(
    {
        "figure.dpi": 80,
        "date.converter": "concise",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlelocation": "left",
        "legend.frameon": False,
    }
)
pd.options.display.precision = 3
warnings.filterwarnings("ignore", "IProgress not found")  # from a progress bar that NumPyro imports and we never show


def published(name: str, where: dict[str, str] | None = None) -> pd.DataFrame | None:
    """A data set, after printing its credit; or None, after printing why. A reduced run never downloads."""
    if REDUCED and not os.environ.get("RTJAX_DATA"):
        reason = "A reduced run reads only from the folder RTJAX_DATA, which is not set."
    else:
        try:
            data = rtjax.datasets.load(name, where=where)
        except rtjax.InputError as error:
            reason = str(error)
        else:
            print(f"Data: {data.attrs['credit'].rstrip('.')}. Licence: {data.attrs['licence']}.")
            return data
    print(f"SIMULATED data stand in for {name}. {reason}")
    return None


def simulate_for(run_file: Path, **options) -> pd.DataFrame:
    """``rtjax.simulate``, with the model of a run file."""
    settings = tomllib.loads(run_file.read_text(encoding="utf-8"))["model"]
    return rtjax.simulate(settings.pop("name"), settings=settings, **options)


def by_date(result, variable: str = "rt") -> pd.DataFrame:
    """One variable's estimates for the whole population, from a fit or a comparison."""
    table = result.estimates()
    return table[(table["variable"] == variable) & (table["group"] == "all")].set_index("date")


def draw_band(axes, rows: pd.DataFrame, colour: str, label: str | None = None) -> None:
    """The median and the 90% interval of rows from ``by_date``."""
    axes.fill_between(rows.index, rows["lower_90"], rows["upper_90"], color=colour, alpha=0.2, linewidth=0)
    axes.plot(rows["median"], color=colour, label=label)
