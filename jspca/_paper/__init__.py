"""The paper's formulas and its Algorithm 1, in `jnp`: the independent check on the solver."""
