"""Random variates, drawn in bulk.

Every call of a JAX generator costs compilation time and a kernel of its own, and `jax.random.gamma` loops over its
elements. A sweep needs dozens of small draws, so `RandomStream` cuts them from a few blocks of JAX's Philox bits.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from furbi_numpyro.internals.xla import bit_generator, materialize, on_cpu
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.special import cumsum, inverse_permutation, ranks

Seed = UInt32[Array, "2"]

# Each try of Marsaglia and Tsang's method succeeds with probability above 0.95, so one round of these usually does.
GAMMA_TRIES = 2
# An accelerator makes one round of so many and has no loop. They all fail with a probability below 2e-16.
ACCELERATOR_GAMMA_TRIES = 12
# Odd, and of the longest period that a multiplier can have.
SEED_MULTIPLIER = np.uint32(0x915F77F5)


def seed_of(rng_key: Array) -> Seed:
    """Makes a seed from any JAX key. It is hashed, because the streams of seeds that differ by a little overlap."""
    return jax.random.bits(rng_key, (2,), jnp.uint32)


def split_seed(rng_key: Array) -> tuple[Array, Seed]:
    """Returns the next key and a seed, for the price of one hash."""
    # `jax.random.split` would take a tenth of a small sweep's time, since a CPU runs Threefry as a loop.
    old = jax.random.key_data(rng_key)
    words = RandomStream(old[-2:], block=1).bits((len(old) + 2,))
    is_typed = jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key)
    return jax.random.wrap_key_data(words[2:], impl=jax.random.key_impl(rng_key)) if is_typed else words[2:], words[:2]


class RandomStream:
    """A stream of independent variates that is a pure function of its seed and of the order of the requests.

    A stream belongs to one trace. The body of a loop, a branch or a `vmap` makes its own, from `seeds`.
    """

    def __init__(self, seed: Seed, block: int = 64) -> None:
        self._seed = seed
        self._block = block
        self._num_blocks = 0
        self._num_requests = 0
        self._unused: dict[str, tuple[Array, int]] = {}

    def bits(self, shape: tuple[int, ...] = ()) -> UInt32[Array, "..."]:
        return self._take("bits", shape, lambda bits: bits)

    def integers(self, bound: int, shape: tuple[int, ...] = ()) -> Int[Array, "..."]:
        """Draws whole numbers from 0 to below a bound that is far less than 2^32."""
        return (self.bits(shape) % bound).astype(jnp.int32)

    def seeds(self, *shape: int) -> UInt32[Array, "*shape 2"]:
        """Derives the seeds of other streams.

        The generator is counter-based, so keys need only differ. Each request adds constants of its own to a multiple
        of the seed, which tells the paths through nested streams apart without the code of a hash.
        """
        self._num_requests += 1
        offset, stride = np.random.SeedSequence(self._num_requests).generate_state(4).reshape(2, 2)
        index = lax.iota(np.uint32, math.prod(shape)).reshape(*shape, 1) if shape else np.uint32(0)
        return self._seed * SEED_MULTIPLIER + (offset + (stride | 1) * index)

    def rng_key(self) -> Array:
        return jax.random.wrap_key_data(self.bits((2,)), impl="threefry2x32")

    def uniform(self, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Draws uniform variates that are never exactly 0 or 1."""
        return self._take("uniform", shape, to_uniform)

    def exponential(self, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return self._take("exponential", shape, _to_exponential)

    def normal(self, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return self._take("normal", shape, _to_normal)

    def gumbel(self, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """Draws standard Gumbel variates, whose upper tail uses all 32 bits, so that even odds of 1e-9 can win."""
        bits = self.bits(shape)
        small = (as_floats(bits) + 0.5) * 2.0**-32
        return -jnp.log(jnp.where(small < 2.0**-10, small + 0.5 * small**2, -jnp.log(to_uniform(~bits))))

    def shuffle(self, movable: Bool[Array, " size"]) -> Int[Array, " size"]:
        """Draws indices that put the movable entries in a uniformly random order, and leave the others in place."""
        # The highest bit puts the other entries last.
        order = inverse_permutation(ranks(jnp.where(movable, self.bits(movable.shape) >> 1, np.uint32(2**31))))
        return jnp.where(movable, order[cumsum(movable) - 1], jnp.arange(len(movable), dtype=jnp.int32))

    def log_gamma(self, concentration: ArrayLike) -> Float[Array, "..."]:
        """Draws the logs of Gamma(concentration, 1) variates, which are finite however small the concentration is."""
        # Flat, because XLA vectorises only along the last axis.
        shape = jnp.shape(concentration)
        concentration = materialize(as_floats(concentration).ravel())
        mode = concentration + 2 / 3
        seed = self.seeds()
        fixed = lax.stop_gradient(mode)
        tries = GAMMA_TRIES if on_cpu() else ACCELERATOR_GAMMA_TRIES

        def attempt(carry: tuple[Seed, Array, Array]) -> tuple[Seed, Array, Array]:
            stream = RandomStream(carry[0], block=0)
            chosen = carry[1]
            bits = stream.bits((2 * tries + 1, len(mode)))
            normal = materialize(_to_normal(bits[:tries]))
            exponential = _to_exponential(bits[tries:-1])
            step = materialize(jnp.maximum(normal * lax.rsqrt(9 * fixed), -1.0))
            rejected = -exponential >= 0.5 * normal**2 + fixed * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
            for tried in materialize(jnp.where(rejected, jnp.inf, normal)):
                chosen = jnp.where(chosen == jnp.inf, tried, chosen)
            return stream.seeds(), chosen, bits[-1]

        start = seed, jnp.full_like(fixed, jnp.inf), jnp.zeros(len(mode), jnp.uint32)
        if on_cpu():
            _, normal, bits = lax.while_loop(lambda carry: (carry[1] == jnp.inf).any(), attempt, start)
        else:
            _, normal, bits = attempt(start)
        boosted = jnp.log(mode) + 3 * jnp.log1p(normal * lax.rsqrt(9 * mode))
        return materialize(boosted - _to_exponential(bits) / concentration).reshape(shape)

    def _take(self, kind: str, shape: tuple[int, ...], transform: Callable[[Array], Array]) -> Array:
        """Cuts variates from a block of their kind. Those are in turn cut from one of bits, four times as long."""
        size = math.prod(shape)
        block_size = self._block * (4 if kind == "bits" else 1)
        source = self._new_bits if kind == "bits" else lambda size: self.bits((size,))
        if size >= block_size or not size:
            return materialize(transform(self._new_bits(size))).reshape(shape)
        block, start = self._unused.get(kind, (None, 0))
        if block is None or start + size > block_size:
            block = materialize(transform(source(block_size)))
            start = 0
        self._unused[kind] = block, start + size
        return lax.slice(block, (start,), (start + size,)).reshape(shape)

    def _new_bits(self, size: int) -> UInt32[Array, " size"]:
        self._num_blocks += 1
        key = jax.random.wrap_key_data(self._seed + np.array([0, self._num_blocks], np.uint32), impl=bit_generator())
        return jax.random.bits(key, (size,), jnp.uint32)


def to_uniform(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    digits = min(32, jnp.finfo(jnp.result_type(float)).nmant)
    return (as_floats(bits >> (32 - digits)) + 0.5) * 2.0**-digits


def _to_exponential(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    return -jnp.log(to_uniform(bits))


def _to_normal(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    return math.sqrt(2) * lax.erf_inv(2 * to_uniform(bits) - 1)
