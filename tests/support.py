"""Data and independent answers that several test files share."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
SAMPLES = json.loads((DATA / "samples.json").read_text())


def sample(name):
    return np.array(next(s["x"] for s in SAMPLES if s["name"] == name), float)


def spiked(seed=0, n=60, sd=(4, 1, 1)):
    return np.random.default_rng(seed).normal(size=(n, len(sd))) * sd


def plain_objective(v, x, weights=None):
    """The paper's formula, as written."""
    distances = np.linalg.norm(x - v, axis=1) * np.linalg.norm(x + v, axis=1)
    return np.average(distances - (x**2).sum(axis=1), weights=weights)


def plain_scores(v, x):
    """Each row's gradient, as the paper writes it."""
    imbalance = (np.linalg.norm(v + x, axis=1) / np.linalg.norm(v - x, axis=1))[:, None]
    return imbalance * (v - x) + (v + x) / imbalance


def sign_eigenpair(x):
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    signs = x / np.where(lengths > 0, lengths, 1)
    values, vectors = np.linalg.eigh(signs.T @ signs / len(x))
    return values[-1], vectors[:, -1]


def distance(a, b):
    """The distance between ±a and b."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    return min(np.linalg.norm(a - b), np.linalg.norm(a + b))


def start_python(*arguments, env=None, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=os.environ | (env or {}), **pipes, **options)


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == status, err
    return out


def assert_ready_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    text = re.sub(r"loc\(.*", "", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text and "lapack" not in text
    assert not re.search(r"[<x]f64>", text)
