"""Compiles kernels with numba, behind a cache that can never stop a run.

numba's own cache raises where no folder is writable, raises on a truncated file, and shares one
index among the jobs that write to it, whatever their processors. Here each compiled form has a
checksummed file of its own, and any trouble with it means compiling again.
"""

import contextlib
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize

Function = TypeVar("Function", bound=Callable[..., Any])
_DIGEST_BYTES = hashlib.sha256().digest_size


def kernel(function: Function) -> Function:
    """Compile on first use. The kernel releases the GIL and keeps IEEE arithmetic in order."""
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(Exception):
        dispatcher._cache = _open_cache(function)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A helper that is pasted into the kernels that call it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def _open_cache(function: Callable[..., Any]) -> Any:
    try:
        cache = caching.FunctionCache(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        numba.config.CACHE_DIR = str(_private_temporary_folder())
        cache = caching.FunctionCache(function)
    stem = Path(cache.cache_path, cache._impl.filename_base)
    cache._cache_file = _CacheFiles(stem, cache._impl.locator.get_source_stamp())
    cache.save_overload = _never_raising(cache.save_overload)
    cache.load_overload = _never_raising(cache.load_overload)
    return cache


def _private_temporary_folder() -> Path:
    folder = Path(tempfile.gettempdir(), f"spa-test-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private, and cached kernels are run as code")
    return folder


def _never_raising(method: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(*arguments: Any) -> Any:
        with contextlib.suppress(Exception):
            return method(*arguments)
        return None

    return guarded


class _CacheFiles:
    """One file for each signature and processor, replaced atomically."""

    def __init__(self, stem: Path, source_stamp: object) -> None:
        self._stem = stem
        self._stamp = repr((numba.__version__, source_stamp)).encode()

    def load(self, key: tuple[object, ...]) -> Any:
        stored = self._path(key).read_bytes()
        digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        return pickle.loads(payload) if digest == self._digest(payload) else None

    def save(self, key: tuple[object, ...], compiled: object) -> None:
        payload = serialize.dumps(compiled)
        path = self._path(key)
        draft = path.with_suffix(f".{os.urandom(6).hex()}")
        try:
            draft.write_bytes(self._digest(payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _digest(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + payload).digest()

    def _path(self, key: tuple[object, ...]) -> Path:
        signature_and_processor = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return Path(f"{self._stem}.{signature_and_processor}.kernel")
