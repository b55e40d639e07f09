"""numba's disk cache, made safe: whatever is wrong with it costs a compilation and no more.

numba has no public way to do this, so pyproject.toml puts a ceiling on its version.
"""

import hashlib
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm
from numba.core import caching, compiler, config, serialize
from numba.core.runtime import rtsys
from numba.cpython import hashing  # noqa: F401  Importing it defines its symbols.

from cu_receiver.jit.sources import source_digest


class KernelCache:
    """Stands in for a numba dispatcher's cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.cache_path: str | None = None
        self.trouble: str | None = None
        """Why this kernel cannot be saved."""
        self._cache = None
        try:
            stamp = source_digest(Path(function.__code__.co_filename))
            numba_cache = caching.FunctionCache(function)
        except (OSError, RuntimeError):
            self.trouble = "no folder for them can be written"
            return
        # numba itself would hand unchecked code to a process that asks for bounds checks.
        name = numba_cache._impl.filename_base + ("-boundscheck" if config.BOUNDSCHECK else "")
        numba_cache._cache_file = _SealedFiles(numba_cache.cache_path, name, stamp)
        self._cache, self.cache_path = numba_cache, numba_cache.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        """As numba's own, which would first load its whole compiler and scipy.linalg with it.

        Finished code needs only the symbols of the memory runtime and of `hashing`.
        """
        if not self._cache:
            return None
        rtsys.initialize(context)
        stored = self._cache._cache_file.load(self._cache._index_key(signature, context.codegen()))
        return stored and _rebuild_kernel(context, *stored)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if self._cache:
                self._cache.save_overload(signature, compiled)
        except OSError as error:
            self.trouble = f"{self.cache_path}: {error.strerror}"

    def holds_code_for(self, context: Any) -> bool:
        """Whether the disk has intact code of this kernel for this CPU."""
        if not self._cache:
            return False
        files, target = self._cache._cache_file, context.codegen().magic_tuple()
        return any(files.load_bytes(key) for key in files._load_index() if key[1] == target)


def _rebuild_kernel(context: Any, library: Any, function: Any, *rest: Any) -> Any:
    """Machine code, ready to call. Its bitcode is parsed only if a new kernel has to link it in.

    numba would parse it now to list its symbols, which is half of the time that loading takes.
    It is handed a module that names only the entry point.
    """
    name, kind, (machine_code, bitcode) = library
    outline = llvm.parse_assembly(f'@"{function.llvm_cpython_wrapper_name}" = global i8 0')
    library = name, kind, (machine_code, outline.as_bitcode())
    loaded = compiler.CompileResult._rebuild(context, library, function, *rest)
    loaded.library._get_module_for_linking = cache(lambda: llvm.parse_bitcode(bitcode))
    return loaded


class _SealedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """An index, and a file of machine code for each signature.

    Damaged code would crash the process, so each file carries a digest. The digest covers the
    source and the signature too: numba writes the index first, and after a power cut or a race
    the index may name a file that still holds other code.
    """

    def save(self, key: Any, data: Any) -> None:
        code = serialize.dumps(data)
        super().save(key, (self._seal(key, code), code))

    def load(self, key: Any) -> Any:
        code = self.load_bytes(key)
        return pickle.loads(code) if code else None

    def load_bytes(self, key: Any) -> bytes | None:
        try:
            seal, code = super().load(key)
            return bytes(code) if seal == self._seal(key, code) else None
        except Exception:  # Unpickling a damaged file can raise anything.
            return None

    def _load_index(self) -> dict[Any, str]:
        try:
            index = super()._load_index()
            return {key: name for key, name in index.items() if self._is_data_name(name)}
        except Exception:
            return {}

    def _is_data_name(self, name: str) -> bool:
        return bool(name == self._data_name(int(name.split(".")[-2])))

    def _seal(self, key: Any, code: bytes) -> bytes:
        return hashlib.sha256(self._source_stamp + repr(key).encode() + code).digest()
