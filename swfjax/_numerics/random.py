"""The random numbers that a key stands for.

Keys are derived by Threefry, as in `jax.random.fold_in`. Each fresh 64-bit key is then stretched to
n numbers by hashing their indices, at a fifth of the cost of n more ciphers.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Int

from swfjax import _cpu
from swfjax._base.types import Key, Vector

_THREEFRY = "threefry2x32"
# A counter that no split or round uses. It also whitens plain keys such as `jax.random.key(1)`.
_STREAM = 2**32 - 1


def uniform(key: Key, n: int) -> Vector:
    """Uniform on [0, 1). A float64 draw extends the digits of the float32 draw of the same key."""
    info, bits = jnp.finfo(jnp.result_type(float)), _words(key, n)
    if info.bits == 64:
        bits = bits.astype(jnp.uint64) << 32 | _words(key, n, first=n).astype(jnp.uint64)
    # Random digits under the exponent of 1 make a float in [1, 2).
    one = jnp.ones((), info.dtype).view(bits.dtype)
    return ((bits >> (info.bits - info.nmant)) | one).view(info.dtype) - 1


@_cpu.stage
def normal(key: Key, n: int) -> Vector:
    """Standard normal variates, from the middle of each step of `uniform`."""
    uniforms = uniform(key, n)
    return 2**0.5 * lax.erf_inv(2 * uniforms - 1 + jnp.finfo(uniforms.dtype).eps)


@_cpu.stage
def below(key: Key, sizes: Int[Array, " n"]) -> Int[Array, " n"]:
    """A whole number in [0, size) for each size. The chances differ by 2⁻³² at most."""
    return (_words(key, len(sizes)) % sizes.astype(jnp.uint32)).astype(sizes.dtype)


def fold_in(key: Key, number: Array | int) -> Key:
    """`jax.random.fold_in(key, number)`."""
    words = _fold_in(jax.random.key_data(as_threefry(key)), jnp.asarray(number).astype(jnp.uint32))
    return jax.random.wrap_key_data(words, impl=_THREEFRY)


def as_threefry(key: Key) -> Key:
    """Any single key, typed or raw, as a typed Threefry key."""
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed:
        if getattr(key, "dtype", None) != jnp.uint32 or key.ndim == 0:
            raise ValueError(f"key must be a JAX random key, such as jax.random.key(0), got {key}")
        key = jax.random.wrap_key_data(key)
    if key.shape:
        raise ValueError(f"key must be a single key, got shape {key.shape}; batch with jax.vmap")
    if str(jax.random.key_impl(key)) == _THREEFRY:
        return key
    # Under vmap, an rbg generator would draw the whole batch from its first key.
    words = sequential_vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(key)
    return jax.random.wrap_key_data(words, impl=_THREEFRY)


def _words(key: Key, n: int, first: int = 0) -> Array:
    """n words of 32 bits: two passes of MurmurHash3's finaliser, each under half of the key."""
    words = lax.iota(jnp.uint32, n) + jnp.uint32(first)
    for half in jax.random.key_data(fold_in(key, jnp.uint32(_STREAM))):
        words = words + half
        words = (words ^ (words >> 16)) * jnp.uint32(0x85EBCA6B)
        words = (words ^ (words >> 13)) * jnp.uint32(0xC2B2AE35)
        words = words ^ (words >> 16)
    return words


@_cpu.replaced_by(_cpu.unrolled_threefry)
def _fold_in(words: Array, number: Array) -> Array:
    key = jax.random.wrap_key_data(words, impl=_THREEFRY)
    return jax.random.key_data(jax.random.fold_in(key, number))
