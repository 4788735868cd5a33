import os
import tempfile

import hypothesis
import jax
import matplotlib
import pytest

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


@pytest.fixture(autouse=True, scope="module")
def _share_and_release_programs():
    from jspca._arrays.xla.cache import enable_cache

    enable_cache()
    yield
    jax.clear_caches()  # each loaded program holds memory maps, of which a process has few
