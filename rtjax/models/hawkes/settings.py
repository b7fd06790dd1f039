"""What the user can set in the Hawkes model."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator

from rtjax.core.settings import REQUIRED, Fraction, NonNegative, Positive, Probability, Settings, setting
from rtjax.data.meaning.contacts import OptionalContacts
from rtjax.data.meaning.group_values import People, Shares
from rtjax.data.observations import DateLike
from rtjax.epidemiology.durations import DurationLike
from rtjax.errors import InputError


def _rising(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] >= bounds[1]:
        raise InputError(f"{bounds[0]:g} is not below {bounds[1]:g}. Give the lowest value, then the highest.")
    return bounds


Range = Annotated[tuple[Positive, Positive], AfterValidator(_rising)]
RangeFromZero = Annotated[tuple[NonNegative, Positive], AfterValidator(_rising)]
Label = Annotated[str, BeforeValidator(lambda label: str(label) if isinstance(label, int) else label)]


@dataclass(frozen=True, kw_only=True)
class HawkesSettings(Settings):
    generation_time: DurationLike = setting(
        help="Days from a person's infection to the infections that they cause.", example="gamma:6.7,1.8"
    )
    delay: DurationLike = setting(help="Days from infection to a case's date.", example="gamma:8.8,4.1")
    population: People = setting(
        help="People in each group or in finer age bands: a file of group and population, or the values.",
        example="0-59:294191,60+:59845",
    )
    contacts: OptionalContacts = setting(
        help="Mean contacts between groups: a labelled matrix in a file, wide or long, or its rows.",
        example="0-59:6.81,0.66/60+:2.14,1.27",
    )
    contact_rows: Literal["participant", "contact"] = setting(
        "participant", help="Whom a row of contacts is about: the person who has the contacts, or the people met."
    )
    contacts_of: Literal["infected", "infector"] = setting(
        "infector", help="Whose number of contacts sets the rate of infection. The paper uses the infected person's."
    )
    groups: tuple[Label, ...] = setting(
        (), help="The groups to model, into which finer bands are summed. By default, the data's.", example="0-59,60+"
    )
    ignore_groups: tuple[Label, ...] = setting(
        (), help="Groups of the data or of population to leave out, such as totals.", example="00_59,60+,unassigned"
    )
    susceptibles: People = setting(
        None, help="People susceptible when the fit begins. By default, all but the seeds.", example="0-59:2e5,60+:4e4"
    )
    seroprevalence: Shares = setting(
        None, help="Share of each group that is immune, in place of susceptibles.", example="0-59:0.3,60+:0.45"
    )
    immune_escape: Probability = setting(0.0, help="Subtracted from each seroprevalence: the paper's z.")
    reporting_rate: Fraction = setting(0.5, help="Share of infections that are reported: the paper's beta.")
    variant: Literal["separate", "shared", "unstructured"] = setting(
        "separate", help="A weight for each group, one shared by all, or model U: no groups and no depletion."
    )
    fit_from: DateLike | None = setting(
        None, help="First day of the first fitted week. Earlier data only seed the process.", example="2021-12-19"
    )
    seeds: dict[Label, tuple[NonNegative, ...]] | None = setting(
        None,
        help="Each group's infections in the weeks before the fit, oldest first. By default, taken from the cases.",
        example='{"0-59"=[900,950,990],"60+"=[200,220,210]}',
    )
    initial_rt: RangeFromZero | None = setting(
        None, help="Bounds of the first week's weights, as the mean Rt that they give.", example="0.5,2"
    )
    initial_weight: RangeFromZero | None = setting(
        None,
        help="Bounds of the first week's weights. By default, 0.3 to 3 times what would keep the seeds steady.",
        example="0,0.5",
    )
    smoothness: Range = setting((1.0, 1000.0), help="Prior range of d. A weight's weekly ratio has variance 1/d.")
    dispersion: Range = setting((1e-4, 0.5), help="Prior range of v. Reports have variance mean + v mean^2.")
    record_parents: bool = setting(
        False, help="Also count links while simulating (the paper's method A), which is slower."
    )

    def __post_init__(self) -> None:
        if self.variant == "unstructured":
            for name in ("population", "contacts"):
                if getattr(self, name) is REQUIRED:
                    object.__setattr__(self, name, None)
        super().__post_init__()

    def check(self) -> None:
        self.generation_time.pmf(first_day=1)
        if self.variant != "unstructured" and (self.population is None or self.contacts is None):
            raise InputError("The model needs population and contacts. To do without them, set variant=unstructured.")
        for one, other in (("susceptibles", "seroprevalence"), ("initial_rt", "initial_weight")):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise InputError(f"{one} and {other} set the same thing. Keep one, and set the other to none.")
        if self.immune_escape and self.seroprevalence is None:
            raise InputError("immune_escape lowers seroprevalence. Give that too, or set immune_escape=0.")
        if self.seeds is not None and (len({len(s) for s in self.seeds.values()}) != 1 or () in self.seeds.values()):
            raise InputError("Setting seeds: give every group the same number of weeks, and at least one.")
