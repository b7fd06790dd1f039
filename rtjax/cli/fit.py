"""``rtjax fit``."""

import shutil
from pathlib import Path
from typing import Any

from rtjax.cli.options import DataFile, OutFolder, with_fit_options
from rtjax.cli.printing import deliver


@with_fit_options
def command(file: DataFile, out: OutFolder = Path("rtjax-out"), *, options: dict[str, Any]) -> None:
    """Estimate Rt from a file, and forecast.

    \b
    For example:
      rtjax fit cases.csv --generation-time gamma:4.7,2.9 --delay gamma:7,3.5 --out out
    """
    from rtjax.fitting import fit
    from rtjax.results.storage import CHECKPOINTS, check_out

    check_out(out)
    checkpoints = out.expanduser() / CHECKPOINTS
    result = fit(file, checkpoints=checkpoints, **options)
    deliver(result, out)
    shutil.rmtree(checkpoints, ignore_errors=True)
