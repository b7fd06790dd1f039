"""A process for the Rt of ``renewal``: log Rt holds for a week, and then takes a random step."""

import numpyro
import numpyro.distributions as dist


class WeeklyWalk:
    def prior(self):
        return numpyro.sample("weekly_sd", dist.LogNormal(-2.3, 0.7))

    def initial(self, weekly_sd):
        log_rt = numpyro.sample("first_log_rt", dist.Normal(0.0, 0.4))
        return log_rt, log_rt

    def transition(self, weekly_sd, log_rt, day, noise):
        log_rt += weekly_sd * noise * ((day.step > 0) & (day.step % 7 == 0))
        return log_rt, log_rt
