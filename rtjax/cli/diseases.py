"""``rtjax diseases``."""

from typing import Annotated

import typer

from rtjax.cli.printing import entry, say


def command(name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Only this one.")] = None) -> None:
    """List the diseases for --disease, with their times and citations."""
    from rtjax.epidemiology import diseases

    for disease in diseases.DISEASES if name is None else [diseases.find(name)]:
        say(disease.name)
        for time in (disease.transmission, disease.incubation):
            entry(time.kind.capitalize(), f"{time.in_words()}.", 19)
        if disease.remark:
            entry("", disease.remark, 19)
        say()
    say("Each is FAMILY:MEAN,SD in days. A serial interval stands in for the generation time.")
    say("The incubation period is the default --delay. The delay to reporting is yours to give.")
