"""One chain: where it starts, how it warms up, and its draws."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from rtjax.errors import InferenceError
from rtjax.inference.laplace.conditional import Conditional
from rtjax.inference.laplace.outer import Nodes, integrate
from rtjax.inference.laplace.proposals import Kernels
from rtjax.inference.nuts import kernel
from rtjax.inference.nuts.jump import jump

_WINDOW_ENDS = (0.1, 0.3, 0.7)  # shares of the warm-up: the first window is discarded, the next two set the mass


class Sampler(NamedTuple):
    conditional: Conditional
    target: kernel.Target
    nodes: Nodes
    outer_variance: np.ndarray

    @classmethod
    def of(cls, conditional: Conditional, rng: np.random.Generator) -> "Sampler":
        nodes = integrate(conditional, rng, wanted=64)
        squares = (nodes.points - nodes.weights @ nodes.points) ** 2
        variance = nodes.weights @ squares + 1e-6
        central = nodes.points[np.argmin(np.sum(squares / variance, axis=1) - np.log(nodes.weights + 1e-300))]
        path = conditional.mode(central, nodes.path)
        guide = conditional.guide(central, path)
        target = jax.device_get(kernel.Target(conditional.form, conditional.model, conditional.series, path, guide))
        return cls(conditional, target, nodes, variance)

    def chain(
        self, rng: np.random.Generator, warmup: int, acceptance: float
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Positions and their statistics without end, the first ``warmup`` of them while adapting."""
        target, nodes = self.target, self.nodes
        white = rng.normal(size=target.form.inner + target.path.noise.size)
        variance = np.append(self.outer_variance, np.ones_like(white))
        position = np.append(rng.choice(nodes.points, p=nodes.weights), white / 2)
        chain = kernel.start(target, position, jax.random.key(rng.integers(2**31)))
        if not np.isfinite(np.append(chain.state.logdensity_grad, chain.state.logdensity)).all():
            raise InferenceError(
                "The model's density or its gradient is not finite where a chain starts. Check the settings against "
                "the data; in your own model, look for a square root or logarithm of zero."
            )
        searched = np.array(target.form.searched, bool)
        proposal = Kernels.around(nodes.points, nodes.weights, searched) if searched.size else None

        ends, window = [int(share * warmup) for share in _WINDOW_ENDS], []
        for count in itertools.count(1):
            moved = jump(self.conditional, target, proposal, position, rng) if proposal else None
            if moved is not None:
                chain = chain._replace(state=kernel.evaluate(target, moved))
            chain, statistics = kernel.advance(target, chain, variance, np.bool_(count <= warmup), acceptance)
            position, statistics = jax.device_get((chain.state.position, statistics))
            yield position, statistics | {"jumped": np.bool_(moved is not None)}

            if ends[0] < count <= ends[-1]:
                window.append(position)
            if count in ends[1:]:
                # Few draws and many coordinates, most of them of variance 1 already: lean on the last value.
                variance, window = (len(window) * np.var(window, axis=0) + 50 * variance) / (len(window) + 50), []
                chain = kernel.restart(chain, float(np.exp(chain.adaptation.log_step_size_avg)))
