"""Compiling the kernels of a first run on all of its threads.

numba compiles one kernel at a time, and only when it is called. So other processes start on those that the run will
need last, whose argument types are listed in kernel_types.json. The run then finds them in the cache. A missing or
outdated entry only costs time. To write the list again, run tests/kernel_types.py.
"""

import importlib
import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.core import event

from isoem.runtime import claiming, jit

LIST_FILE = "kernel_types.json"
_MOST_HELPERS = 3  # with more, the run would only wait for its largest kernel; each takes about 300 MB


@contextmanager
def with_helpers(threads: int) -> Iterator[None]:
    """A context in which the helpers start as soon as a listed kernel has to be compiled. They end with it."""
    helpers: list[subprocess.Popen] = []

    def start(kernel: Any) -> None:
        if not helpers and jit.cache_root() and name_of(kernel) in _listed():
            command = [sys.executable, "-P", "-m", __name__]
            for _ in range(min(threads - 1, _MOST_HELPERS)):
                with suppress(OSError):
                    silent = subprocess.DEVNULL
                    helpers.append(subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent))

    try:
        with event.install_listener("numba:compile", jit.CompileListener(start)):
            yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def name_of(kernel: Any) -> str:
    return f"{kernel.py_func.__module__}:{kernel.py_func.__name__}"


def described(numba_type: Any) -> Any:
    """A numba type as JSON values: a name, or a list that begins with the kind of type."""
    if isinstance(numba_type, types.Array):
        return ["array", described(numba_type.dtype), numba_type.ndim, numba_type.layout, not numba_type.mutable]
    if isinstance(numba_type, types.Record):
        fields = [[name, dtype.base.str, dtype.shape] for name, (dtype, _) in numba_type.dtype.fields.items()]
        return ["record", fields, numba_type.aligned]
    if isinstance(numba_type, types.BaseNamedTuple):
        own_class = numba_type.instance_class
        return ["tuple", f"{own_class.__module__}:{own_class.__name__}", *map(described, numba_type.types)]
    return str(numba_type)


def _type_from(description: Any) -> Any:
    """The inverse of `described`."""
    if isinstance(description, str):
        return from_dtype(np.dtype(description))
    kind, *parts = description
    if kind == "array":
        dtype, n_dimensions, layout, is_read_only = parts
        return types.Array(_type_from(dtype), n_dimensions, layout, readonly=is_read_only)
    if kind == "record":
        fields, is_aligned = parts
        return from_dtype(np.dtype([(name, dtype, tuple(shape)) for name, dtype, shape in fields], align=is_aligned))
    return types.BaseTuple.from_types([_type_from(part) for part in parts[1:]], _found(parts[0]))


def _found(name: str) -> Any:
    module, attribute = name.split(":")
    return getattr(importlib.import_module(module), attribute)


@cache
def _listed() -> dict[str, list[Any]]:
    """Each kernel's argument types, in the order in which a run needs them."""
    return json.loads((files("isoem.runtime") / LIST_FILE).read_bytes())


def listed_signatures() -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each listed kernel with its argument types, from the last to the first."""
    for name, arguments in reversed(_listed().items()):
        yield _found(name), tuple(map(_type_from, arguments))


if __name__ == "__main__":
    for listed_kernel, signature in listed_signatures():
        if not claiming.is_being_compiled(listed_kernel):
            listed_kernel.compile(signature)
