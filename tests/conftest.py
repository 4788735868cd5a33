import os
import tempfile
from importlib import metadata

import hypothesis
import jax
import matplotlib
import pytest

# The JAX tests spend their time compiling, so unless told otherwise XLA optimises little.
# JAX 0.10 also has an older code generator that is quicker; later versions refuse its flag.
_flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if metadata.version("jaxlib").startswith("0.10."):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))

matplotlib.use("agg")
jax.config.update("jax_enable_x64", True)

hypothesis.settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")

# Compiling dominates these tests, so workers and subprocesses share one throwaway cache.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jspca-tests-")
    os.environ["JSPCA_CACHE_DIR"] = _cache.name


def pytest_unconfigure():
    if "PYTEST_XDIST_WORKER" not in os.environ:
        _cache.cleanup()


@pytest.fixture
def passes_only(monkeypatch):
    """Make NumPy find the sign eigenvector as JAX does, with no Gram matrix."""
    monkeypatch.setattr("jspca._arrays.matrices.dense.Dense.gram_cost", float("inf"))


@pytest.fixture(autouse=True, scope="module")
def _share_and_release_programs():
    from jspca._arrays.xla.cache import enable_cache

    enable_cache()
    yield
    jax.clear_caches()  # each loaded program holds memory maps, of which a process has few
