"""Run by test_batch.py, in a process of its own: the device count is fixed at start-up."""

import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jspca

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)

for kind, p in ((AxisType.Auto, 3), (AxisType.Explicit, 30)):
    mesh = jax.make_mesh((2,), ("i",), axis_types=(kind,))
    split = NamedSharding(mesh, PartitionSpec("i"))
    x = rng.normal(size=(202, p)) * np.where(np.arange(p) == 0, 20, 1)
    rows = jax.device_put(x, split)
    compiled = jax.jit(jspca.solve).lower(rows).compile()
    assert jspca.residual(np.asarray(compiled(rows).v), x) < 1e-9
    # No array in a device's program has all 202 rows.
    assert not re.search(r"\[(\d+,)*202[,\]]", compiled.as_text().split("\n", 1)[1])

    xs = rng.normal(size=(6, 40, 3)) * [5, 1, 1]
    fits = jspca.solve_batch(jax.device_put(xs, split), weights=np.ones(40))
    assert len(fits.v.devices()) == 2
    assert max(jspca.residual(v, x) for v, x in zip(np.asarray(fits.v), xs, strict=True)) < 1e-9
print("ok")
