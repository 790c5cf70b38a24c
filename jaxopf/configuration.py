"""The settings of JAX under which jaxopf runs best. Importing the package changes none of them."""

import os
import warnings

import platformdirs

from jaxopf.errors import InputError, InputWarning
from jaxopf.runtime.pools import local_cores

# Code is cached if it took this long to compile. JAX's default of 1 would leave out most parts of a solver.
_MIN_CACHED_SECONDS = 0.1


def configure(*, cores: int | None = None, cache: bool | str | os.PathLike[str] = True) -> None:
    """Set JAX up for jaxopf: float64, a device for each core, a compile cache and XLA's fastest flags.

    Call it first, before anything makes an array. A later call can set only float64 and the cache, and warns.
    It keeps what you have set yourself: the number of devices, the cache's folder and each of XLA's flags.

    Args:
        cores: How many cores `parallel_vmap`, `label`, `evaluate`, `dispatch` and `worst_case` use.
            By default they use all the cores that are available to the process.
        cache: Whether compiled code is kept between runs, or the folder to keep it in. The default folder is
            `jaxopf` in the user's cache folder.
    """
    if cores is not None and (type(cores) is not int or cores < 1):
        raise InputError(f"cores is {cores!r}, but must be a whole number of at least 1, or None for all.")
    if not isinstance(cache, bool | str | os.PathLike):
        raise InputError(f"cache is {cache!r}, but must be True, False or a folder.")
    import jax

    from jaxopf.batching import xla

    jax.config.update("jax_enable_x64", True)
    if cache:
        _enable_compile_cache(None if cache is True else os.fspath(cache))
    requested = xla.requested_cpu_devices()
    cores = cores or requested or local_cores()
    if not xla.has_started():
        xla.set_solver_flags()
        jax.config.update("jax_num_cpu_devices", cores)
    elif cores != (requested or 1) or xla.missing_solver_flags():
        warnings.warn(
            "jaxopf.configure() came after JAX had started, too late to set its cores and its compiler's "
            "flags. Results are the same, but come more slowly. Call it right after the imports, and restart "
            "a notebook's kernel first.",
            InputWarning,
            stacklevel=2,
        )


def _enable_compile_cache(folder: str | None) -> None:
    """Turn on JAX's persistent compile cache, in `folder`, else in the folder already set, else the default.

    A given `folder` that cannot be written is an error. If the default cannot be written, there is no cache.
    The settings also go into the environment, so that spawned workers inherit them.
    """
    import jax

    if folder is not None:
        try:
            os.makedirs(folder := os.path.abspath(os.path.expanduser(folder)), exist_ok=True)
        except OSError as error:
            raise InputError(f"The cache folder {folder} cannot be made: {error.strerror}.") from None
        if not os.access(folder, os.W_OK):
            raise InputError(f"The cache folder {folder} cannot be written. Give another, or cache=False.")
    elif (folder := jax.config.jax_compilation_cache_dir) is None:  # type: ignore[attr-defined]
        try:
            folder = platformdirs.user_cache_dir("jaxopf", appauthor=False, ensure_exists=True)
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_MIN_CACHED_SECONDS))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(seconds))
