"""`jspca.solve` on samples padded to a few shapes, so that many tests share each compiled program.

Rows of weight zero and columns of zeros change no minimiser.
"""

import jax
import numpy as np

import jspca

ROWS, WIDTHS = 66, (3, 30)  # one for each of JAX's layouts


def solve(x, weights=None, init=None, method="accelerated", **options):
    x = np.asarray(x)
    x = x if x.dtype.kind == "f" else x.astype(float)
    (n, p), width = x.shape, next(width for width in WIDTHS if x.shape[1] <= width)
    weights = np.pad(np.ones(n) if weights is None else weights, (0, ROWS - n))
    if init is not None or method != "weiszfeld":  # the other methods ignore a start at zero
        init = np.zeros(width) if init is None else np.pad(init, (0, width - p))
    x = np.pad(x, ((0, ROWS - n), (0, width - p)))
    with jax.numpy_dtype_promotion("strict"):
        fit = jax.device_get(jspca.solve(x, weights=weights, init=init, method=method, **options))
    return fit._replace(v=fit.v[:p], direction=fit.direction[:p])
