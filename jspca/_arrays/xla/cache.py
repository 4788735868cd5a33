"""The command line's private compilation cache."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs

_MAX_BYTES = 2**29


def enable_cache() -> None:
    """Keep compiled programs between runs, unless the user has set up or refused a cache.

    Cached programs are executed, so a folder that anyone else can write to is never used.
    """
    location = os.environ.get("JSPCA_CACHE_DIR", platformdirs.user_cache_dir("jspca"))
    if not location or jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = Path(location)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        details = folder.stat()
    except OSError:
        return
    shared = hasattr(os, "getuid") and (details.st_uid != os.getuid() or details.st_mode & 0o022)
    if shared or not os.access(folder, os.W_OK):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
    # A damaged entry or a full disk only means compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
