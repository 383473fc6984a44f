"""Raising the ELBO from one start, in compiled windows of steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from furbi_numpyro.numerics.special import all_finite, select
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.run.svi.batches import Batches
from furbi_numpyro.run.svi.guide import CENTRED, FREE, Centred, Density, Guide, Labels, Layout
from furbi_numpyro.sites.model.call import Values

WINDOW = 200  # Steps in one call. Longer windows judge progress with less noise, and notice a plateau later.
# The rows stay on their starting atoms for this many windows, which draws the atoms to the data.
HELD_WINDOWS = 2
# Each window that gains too little shrinks the steps by this factor.
SHRINKAGE = 0.4
# This many such windows end the climb.
PLATEAUS = 5
# With minibatches, the result is an average over this many passes through the rows: more time for less noise.
AVERAGED_PASSES = 10
# That average takes at most this many windows.
MOST_AVERAGED_WINDOWS = 20


class Summit(NamedTuple):
    """Where a climb ended. `elbo` is minus infinity if it was not finite."""

    guide: Guide
    centred: Centred
    elbo: float
    converged: bool


class Ascent:
    """The programs that all the restarts share.

    Every estimate of the ELBO uses all the rows and the same normal variates, so that differences are not noise.
    """

    def __init__(
        self, density: Density, layout: Layout, batches: Batches | None, optimizer: Any, num_rows: int
    ) -> None:
        self.density = density
        self.layout = layout
        self.batches = batches
        self.optimizer = optax.with_extra_args_support(optimizer)
        # With many rows a draw is dear, and the differences that matter are large.
        self.num_pairs = int(np.clip(200_000 // num_rows, 2, 128))
        self._window = jax.jit(self._window_of)
        self._elbo = jax.jit(self._elbo_of)
        self._recentre = jax.jit(self._recentred)
        # A guide that starts too wide has huge gradients, which an adaptive optimizer is slow to forget.
        scale = 0.3 / np.sqrt(num_rows)
        self._start = jax.jit(lambda point: (guide := layout.guide_at(point, scale), self.optimizer.init(guide)))

    def climb(
        self,
        rng: np.random.Generator,
        data: list[Any],
        point: Values,
        labels: Labels,
        max_steps: int,
        least_gain: float,
        report: Callable[[str], None],
    ) -> Summit:
        guide, state = self._start(point)
        centred: Any = {name: np.isin(np.arange(len(point[f"{name}_atoms"])), each) for name, each in labels.items()}
        summit = Summit(guide, centred, -np.inf, False)
        plateaus = 0
        previous = -np.inf
        for window, done in enumerate(range(0, max_steps, WINDOW)):
            if window == HELD_WINDOWS:
                # Empty atoms would all rush in to mend a poor start, and then be slow to leave.
                labels = _all(labels, CENTRED)
            steps = min(WINDOW, max_steps - done)
            rate = SHRINKAGE**plateaus
            guide, state, average = self._window(guide, state, data, centred, labels, _seed(rng), steps, rate)
            elbo = self._finite_elbo(average, data, centred)
            stalled = window > HELD_WINDOWS and not elbo > previous + least_gain
            plateaus = plateaus + stalled
            previous = elbo
            summit = Summit(average, centred, elbo, plateaus == PLATEAUS)
            report(f"ELBO {elbo:.1f}")
            if summit.converged and self.batches is not None:
                # One window may see each row only once, which leaves noise as wide as the posterior itself.
                wanted = AVERAGED_PASSES * self.batches.num_rows // (WINDOW * self.batches.size)
                steps = WINDOW * min(wanted + 1, MOST_AVERAGED_WINDOWS)
                rate = SHRINKAGE ** (PLATEAUS - 1)
                _, _, average = self._window(guide, state, data, centred, labels, _seed(rng), steps, rate)
                summit = Summit(average, centred, self._finite_elbo(average, data, centred), True)
            if summit.converged:
                break
            if stalled and plateaus <= 2:
                # Some atoms have emptied or filled by now. The ELBO may dip, which is no plateau.
                guide, centred = self._recentre(guide, data, centred)
                labels = _all(labels, FREE)
                previous = -np.inf
        return summit

    def draw(self, summit: Summit, data: list[Any], normal: Float[np.ndarray, "draws entries"]) -> Values:
        """Draws the latent sites from the fitted guide, and computes the deterministic ones from them."""

        def one(guide: Guide, data: list[Any], centred: Centred, normal: Array) -> Values:
            trace, values, _ = self.density.execute(data, self.layout.unflatten(guide.draw(normal)), centred)
            return values | {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}

        draw_all = jax.jit(lambda normal, *given: lax.map(partial(one, *given), normal))
        return draw_all(normal, summit.guide, data, summit.centred)

    def _finite_elbo(self, guide: Guide, data: list[Any], centred: Centred) -> float:
        elbo = float(self._elbo(guide, data, centred))
        return elbo if np.isfinite(elbo) else -np.inf

    def _window_of(
        self,
        guide: Guide,
        state: Any,
        data: list[Any],
        centred: Centred,
        labels: Labels,
        seed: Array,
        steps: int,
        rate: float,
    ) -> tuple[Guide, Any, Guide]:
        """Takes `steps` steps; returns the last guide, the optimizer's state, and the less noisy average guide."""
        seeds = RandomStream(seed).seeds(WINDOW * MOST_AVERAGED_WINDOWS)

        def step(index: Array, carry: tuple[Guide, Any, Guide]) -> tuple[Guide, Any, Guide]:
            guide, state, average = carry
            stream = RandomStream(seeds[index])
            normal = stream.normal(guide.loc.shape)
            batches = self.batches
            rows = None if batches is None else stream.bits((batches.size,)) % batches.num_rows

            def log_joint(point: Values) -> Array:
                if batches is None or rows is None:
                    return self.density.log_joint(data, point, centred, labels)
                return batches.log_joint(data, point, centred, labels, rows)

            def loss(guide: Guide) -> Array:
                return -self._estimate(log_joint, guide, normal)

            value, gradient = jax.value_and_grad(loss)(guide)
            updates, moved = self.optimizer.update(gradient, state, guide, value=value, grad=gradient, value_fn=loss)
            # The scales can widen only as the others settle, so their steps shrink more slowly.
            rates = Guide(rate, jnp.sqrt(rate), rate, rate)  # type: ignore[arg-type]
            moved = jax.tree.map(lambda x, rate, update: x + rate * update, guide, rates, updates), moved
            # A draw from far in the tails may overflow; its step is skipped.
            guide, state = select(all_finite((value, gradient, moved[0])), moved, (guide, state))
            return guide, state, jax.tree.map(lambda mean, x: mean + (x - mean) / (index + 1), average, guide)

        return lax.fori_loop(0, steps, step, (guide, state, guide))

    def _elbo_of(self, guide: Guide, data: list[Any], centred: Centred) -> Float[Array, ""]:
        def estimate(normal: Array) -> Array:
            return self._estimate(lambda point: self.density.log_joint(data, point, centred, None), guide, normal)

        normal = np.random.default_rng(0).standard_normal((self.num_pairs, len(guide.loc)))
        # With unit variance in each entry, the estimate is exact for a normal posterior with independent entries.
        return lax.map(estimate, jnp.asarray(normal / np.sqrt((normal**2).mean(0)))).mean()

    def _estimate(self, log_joint: Callable[[Values], Array], guide: Guide, normal: Array) -> Float[Array, ""]:
        """Averages two opposite draws on the same rows, which cancels a minibatch's noise in the scales' gradient."""
        both = jax.vmap(lambda each: log_joint(self.layout.unflatten(guide.draw(each))))(jnp.stack([normal, -normal]))
        return both.mean() + guide.entropy()

    def _recentred(self, guide: Guide, data: list[Any], centred: Centred) -> tuple[Guide, Centred]:
        point, scales = map(self.layout.unflatten, (jnp.append(guide.loc, guide.params), jnp.exp(guide.log_scale)))
        point, centred = self.density.recentre(data, point, scales, centred)
        return guide._replace(loc=self.layout.flatten(point)), centred


def _seed(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)


def _all(labels: Labels, value: int) -> Labels:
    return jax.device_put({name: np.full(len(each), value, np.int32) for name, each in labels.items()})
