"""Call NumPy code from a JAX statistic."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _to_bytes(array: Array) -> Array:
    # JAX runs a callback on a thread of its own, where it would round float64 to float32.
    flat = array.astype(jnp.uint8) if array.dtype == bool else array
    return lax.bitcast_convert_type(flat.ravel(), jnp.uint8).ravel()


def _from_bytes(raw: Array, like: np.ndarray) -> Array:
    if like.itemsize == 1:
        return raw.astype(like.dtype).reshape(like.shape)
    return lax.bitcast_convert_type(raw.reshape(*like.shape, like.itemsize), like.dtype)


def _is_list(value: Any) -> bool:
    return isinstance(value, list)  # a list of numbers is a vector, and not several results


def _stand_in(array: Array) -> np.ndarray:
    """Make up an argument that most functions accept: normal data, or a one."""
    if jnp.issubdtype(array.dtype, jnp.floating) and array.ndim:
        return np.random.default_rng(0).normal(size=array.shape).astype(array.dtype)
    return np.ones(array.shape, array.dtype)


def on_host(function: Callable[..., Any], like: Any = None) -> Callable[..., Any]:
    """Wrap a NumPy or scikit-learn function, so that a statistic of `simulate` can call it.

    The function gets one replicate at a time, with NumPy arrays in place of JAX's. It may be
    called from several threads, and more than once for a replicate.

    Parameters
    ----------
    function : callable
        It returns an array, or a dict or tuple of arrays, of the same shapes every time.
    like : optional
        An example of its result. By default it is called once on made-up data, to find the shapes.

    Examples
    --------
    >>> from sklearn.decomposition import PCA
    >>> pca = jspca.on_host(lambda x: PCA(1).fit(x).components_[0])
    >>> grid = {"n": 200, "p": 3, "lam": 5}
    >>> results = jspca.simulate(jspca.samplers.elliptical, grid, pca, replicates=5)
    >>> bool((abs(results.value_1) > 0.99).all())
    True
    """

    @functools.wraps(function)
    def wrapped(*positional: Any, **named: Any) -> Any:
        leaves, structure = jax.tree.flatten((positional, named))
        arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        if any(jnp.issubdtype(array.dtype, jax.dtypes.prng_key) for array in arrays.values()):
            raise TypeError("NumPy cannot use a JAX key; pass a seed, such as jax.random.bits(key)")
        examples = {k: _stand_in(array) for k, array in arrays.items()}
        others = [None if k in arrays else leaf for k, leaf in enumerate(leaves)]

        def call(given: dict[int, np.ndarray]) -> Any:
            filled = [given[k][()] if k in given else leaf for k, leaf in enumerate(others)]
            positional, named = jax.tree.unflatten(structure, filled)
            return function(*positional, **named)

        found, result = jax.tree.flatten(call(examples) if like is None else like, _is_list)
        outputs = [np.zeros(np.shape(leaf), jnp.asarray(np.asarray(leaf)).dtype) for leaf in found]

        def callback(raws: dict[int, Any]) -> list[np.ndarray]:
            given = {
                k: np.array(raws[k]).view(example.dtype).reshape(example.shape)
                for k, example in examples.items()
            }
            returned = []
            values = jax.tree.leaves(call(given), is_leaf=_is_list)
            for leaf, output in zip(values, outputs, strict=True):
                if np.shape(leaf) != output.shape:
                    raise ValueError(f"a result has shape {np.shape(leaf)}, and had {output.shape}")
                cast = np.asarray(leaf).astype(output.dtype, casting="same_kind")
                returned.append(cast.ravel().view(np.uint8))
            return returned

        sizes = [jax.ShapeDtypeStruct((output.nbytes,), np.uint8) for output in outputs]
        raws = jax.tree.map(_to_bytes, arrays)
        raws = jax.pure_callback(callback, sizes, raws, vmap_method="sequential")
        return jax.tree.unflatten(result, map(_from_bytes, raws, outputs))

    return wrapped
