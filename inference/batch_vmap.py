"""Would a batch be faster with its series stacked under ``vmap``? Times the two kernels of ``laplace`` both ways.

python inference/batch_vmap.py [--series 8] [--days 100] [--device gpu]
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rtjax
from rtjax.core import devices
from rtjax.data.reading import read
from rtjax.inference.laplace.conditional import LANES, NODES, SCORES, Conditional
from rtjax.inference.laplace.gaussian import approximate
from rtjax.inference.laplace.rollout import Node, Setting, rollouts


def milliseconds(call: Callable[[], Any], clock: Callable[[], float]) -> float:
    """The best of several calls, once compiled."""
    times = []
    for _ in range(8):
        started = clock()
        jax.block_until_ready(call())
        times.append(clock() - started)
    return 1000 * min(times[1:])


def measure(count: int, days: int) -> None:
    model = rtjax.models.Renewal(generation_time="gamma:4.7,2.9", delay="gamma:7,3.5")
    problem = model.bind(read(rtjax.simulate(model, days=days), model.needs), 14)
    conditional = Conditional.of(problem)
    outer, inner = (values[len(SCORES) // 2] for values in conditional.prior_quantiles())
    node, white = (
        conditional.mode(outer, conditional.first_path(outer, inner), far=True),
        conditional.white(None, LANES),
    )
    one = jax.device_put((conditional.setting, node))
    stacked = jax.tree.map(lambda leaf: jax.numpy.stack([leaf] * count), one)

    def approximation(setting: Setting, node: Node) -> Any:
        return approximate.__wrapped__(*setting[:4], node.outer, node.path, False)

    def draws(setting: Setting, node: Node) -> Any:
        nodes, all_white = jax.tree.map(lambda leaf: jax.numpy.stack([leaf] * NODES), (node, white))
        return rollouts.__wrapped__(setting, nodes, all_white, np.ones((NODES, LANES)), np.asarray(conditional.days))

    on_cpu = devices.available()[0].platform == "cpu"
    clock = time.process_time if on_cpu else time.perf_counter
    print(f"{'CPU' if on_cpu else 'Wall-clock'} ms a series: one at a time, {count} under vmap, and the gain")
    for kernel in (approximation, draws):
        alone, together = jax.jit(kernel), jax.jit(jax.vmap(kernel))
        single = milliseconds(lambda: alone(*one), clock)  # noqa: B023
        shared = milliseconds(lambda: together(*stacked), clock) / count  # noqa: B023
        print(f"{kernel.__name__:14} {single:6.2f} {shared:6.2f} {single / shared:5.2f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=8)
    parser.add_argument("--days", type=int, default=100)
    parser.add_argument("--device", choices=devices.KINDS)
    arguments = parser.parse_args()
    with devices.using(arguments.device), jax.enable_x64(True):
        measure(arguments.series, arguments.days)


if __name__ == "__main__":
    main()
