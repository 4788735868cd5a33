"""The pure-JAX layer: objective, solvers, batching, derivatives and inference."""
