"""How the time to read a simulated line list grows with its rows. The last column is CPU time a row, against the first.

python inference/line_list_speed.py
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from rtjax.data.observations import Needs
from rtjax.data.options import ReadOptions
from rtjax.data.reading import read

SIZES = (62_500, 250_000, 1_000_000)


def line_list(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    onset = np.datetime64("2024-01-01") + rng.integers(0, 365, rows)
    return pd.DataFrame(
        {
            "id": [f"case{row}" for row in range(rows)],
            "age": rng.integers(0, 100, rows),
            "district": rng.choice([f"D{i}" for i in range(50)], rows),
            "onset": onset,
            "reported": onset + rng.poisson(5, rows),
        }
    )


def main() -> None:
    rng, each = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (1000, *SIZES):  # the first only loads what is imported late
            line_list(rows, rng).to_csv(path := Path(folder) / "cases.csv", index=False)
            started = time.process_time()
            counts = read(path, Needs(optional=("imported", "report_date")), ReadOptions(line_list=True))
            seconds = time.process_time() - started
            assert counts.table["cases"].sum() == rows
            if rows in SIZES:
                each.append(seconds / rows)
                print(f"{rows:>9,} rows  {seconds:6.2f} s  {each[-1] / each[0]:.2f}")


if __name__ == "__main__":
    main()
