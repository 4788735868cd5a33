"""A private compilation cache."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MAX_BYTES = 2**29


def enable_cache() -> Path | None:
    """Keep compiled programs on disk, so that a new process or kernel need not compile them again.

    This is the command line's cache. It holds up to 512 MB in your user cache folder, or in
    `JSPCA_CACHE_DIR`, and serves all of this process's JAX code. A cache that you have already
    set up in JAX is kept.

    Returns
    -------
    Path or None
        The folder in use. None means that there is no cache: `JSPCA_CACHE_DIR` is empty, or the
        folder is not yours alone to write to. Cached programs are executed, so that matters.

    Examples
    --------
    >>> folder = jspca.enable_cache()
    """
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        return Path(chosen)
    location = os.environ.get("JSPCA_CACHE_DIR", platformdirs.user_cache_dir("jspca"))
    if not location:
        return None
    try:
        folder = Path(location)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        details = folder.stat()
    except OSError:
        return None
    shared = hasattr(os, "getuid") and (details.st_uid != os.getuid() or details.st_mode & 0o022)
    if shared or not os.access(folder, os.W_OK):
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
    # A damaged entry or a full disk only means compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    compilation_cache.reset_cache()  # JAX looks for a cache only once
    return folder
