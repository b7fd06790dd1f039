"""The effect of lockdown on Rt in 11 European countries: under the model of Flaxman et al., and when Rt may drift.

python models/flaxman2020/study.py theirs
python models/flaxman2020/study.py smooth --out flaxman
"""

import argparse
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_value
from their_model import EFFECTS, MEASURES, UNSCORED, Countries, program

import rtjax
from rtjax.cli.cache import use_compile_cache
from rtjax.inference import arviz_calls

HERE = Path(__file__).resolve().parent


def table_of(folder: Path) -> pd.DataFrame:
    """Deaths by country and date, and whether each measure is in force. A lockdown brings all the others with it."""
    deaths = pd.read_csv(folder / "deaths.csv", parse_dates=["date"])
    dates = pd.read_csv(folder / "interventions.csv", index_col="Country").apply(pd.to_datetime)
    tables = []
    for country, own in deaths.groupby("country"):
        own, since = own.set_index("date")["deaths"].asfreq("D", fill_value=0), dates.loc[country]
        own = own[own.index[np.argmax(own.cumsum() >= 10)] - pd.Timedelta(days=UNSCORED) :]
        since = since.clip(upper=since["lockdown"])
        since["first_measure"], since["last_measure"] = since.min(), since[since <= own.index[-1]].max()
        in_force = {name: 1 * (own.index >= date) for name, date in since.items()}
        tables.append(own.reset_index().assign(country=country, day=range(len(own)), **in_force))
    return pd.concat(tables, ignore_index=True)


def theirs(table: pd.DataFrame, given: argparse.Namespace) -> None:
    wide = table.pivot(index="day", columns="country", values=["deaths", "last_measure", *EFFECTS]).astype(float)
    scored = (wide["deaths"] >= 0).to_numpy() & (wide.index >= UNSCORED)[:, None]
    people = pd.read_csv(given.data / "flaxman" / "population_ifr.csv", index_col="country").loc[wide["deaths"].columns]
    wide, count = wide.ffill().clip(lower=0), len(people)
    data = Countries(
        wide["deaths"].to_numpy(),
        scored,
        np.stack([wide[name] for name in EFFECTS], axis=-1),
        wide["last_measure"].to_numpy(),
        people["popt"].to_numpy(float),
        people["ifr"].to_numpy(),
        pd.read_csv(given.data / "flaxman" / "serial_interval.csv")["probability"].to_numpy(),
    )
    # Every effect starts equal, so that the start does not favour lockdown.
    start = {"effect_roots": np.full(len(EFFECTS), 0.8), "r0": np.full(count, 3.3), "seeds": np.full(count, 30.0)}
    start |= {"own": np.zeros(count), "fatality_ratio": np.ones(count)}
    with jax.enable_x64(True):
        kernel = NUTS(
            lambda: program(data),
            dense_mass=True,
            target_accept_prob=0.95,
            max_tree_depth=8,
            init_strategy=init_to_value(values=start),
        )
        sampler = MCMC(
            kernel, num_warmup=600, num_samples=given.draws, num_chains=2, chain_method="vectorized", progress_bar=False
        )
        sampler.run(jax.random.key(0))
        effects = np.asarray(sampler.get_samples(group_by_chain=True)["effects"])
    cuts = pd.DataFrame(
        np.quantile(1 - np.exp(-effects), [0.5, 0.025, 0.975], axis=(0, 1)).T, EFFECTS, ["median", "2.5%", "97.5%"]
    )
    print(
        "The share by which each measure cuts Rt",
        cuts.assign(rhat=arviz_calls.rhat(effects), ess=arviz_calls.ess(effects)).round(3),
        sep="\n",
    )
    print(f"{np.sum(sampler.get_extra_fields()['diverging'])} divergences.")


def smooth(table: pd.DataFrame, given: argparse.Namespace) -> None:
    batch = rtjax.batch(
        table[["country", "date", "deaths", *MEASURES, "lockdown"]],
        by="country",
        pool=True,
        config=HERE / "smooth.toml",
        out=given.out,
        workers=given.workers,
    )
    effects = batch.pooled().posterior.parameters["covariate_effect"][0]
    cuts = np.quantile(1 - np.exp(effects), [0.5, 0.025, 0.975], axis=0).T
    print(batch, "The share by which each measure cuts Rt", sep="\n")
    print(pd.DataFrame(cuts, [*MEASURES, "lockdown"], ["median", "2.5%", "97.5%"]).round(3))


def main() -> None:
    parts = {part.__name__: part for part in (theirs, smooth)}
    data = os.environ.get("RTJAX_DATA", HERE.parents[2] / "shared" / "data")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, default=data, help="the folder that holds flaxman/")
    parser.add_argument("--out", type=Path, default=Path("rtjax-flaxman"))
    parser.add_argument("--draws", type=int, default=500, help="of each chain, under their model")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    use_compile_cache()
    parts[given.part](table_of(given.data / "flaxman"), given)


if __name__ == "__main__":
    main()
