"""Influenza in a boarding school, 1978. The column ``B`` counts the boys in bed, and ``C`` those convalescing."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from rtjax.statespace import EulerMultinomial, substeps


@dataclass
class BoardingSchool:
    """An infectious boy is sent to bed, or recovers unnoticed. From bed he goes on to convalesce. Rates are daily."""

    boys: int = 763
    steps: int = 12

    def prior(self):
        medians = {"contact": 2.5, "to_bed": 1.0, "unnoticed": 0.3, "out_of_bed": 0.4, "to_class": 0.5}
        return {name: numpyro.sample(name, dist.LogNormal(jnp.log(median), 0.5)) for name, median in medians.items()}

    def initial(self, rates):
        return self.boys - 1, 1, 0, 0

    def transition(self, rates, state, day):
        def step(state, dt):
            def leaving(name, count, rate):
                return numpyro.sample(name, dist.Binomial(count, 1 - jnp.exp(-rate * dt)))

            susceptible, infectious, in_bed, convalescent = state
            ill = leaving("ill", susceptible, rates["contact"] * infectious / self.boys)
            exits = EulerMultinomial(infectious, [rates["to_bed"], rates["unnoticed"]], dt)
            to_bed, unnoticed = numpyro.sample("exits", exits)
            up, back = leaving("up", in_bed, rates["out_of_bed"]), leaving("back", convalescent, rates["to_class"])
            return (
                susceptible - ill,
                infectious + ill - to_bed - unnoticed,
                in_bed + to_bed - up,
                convalescent + up - back,
            )

        state = substeps(step, state, self.steps)
        numpyro.deterministic("rt", rates["contact"] * state[0] / self.boys / (rates["to_bed"] + rates["unnoticed"]))
        return state

    def observe(self, rates, state, day):
        numpyro.sample("B", dist.NegativeBinomial2(state[2] + 0.1, 10.0))
        numpyro.sample("C", dist.NegativeBinomial2(state[3] + 0.1, 2.0))
