"""A simulation that compiles at once."""

import jax

import jspca

GRID = {"n": [20, 30], "shift": [0, 1, 2.5], "power": [1, 2]}


def shifted(key, n, shift):
    return jax.random.normal(key, (n, 2)) + shift


def moments(x, power):
    return {"mean": (x**power).mean(axis=0), "converged": x[0, 0] < 3}


def run(replicates=10, grid=GRID, **options):
    return jspca.simulate(shifted, grid, moments, replicates=replicates, **options)
