"""Compiled programs that outlive the process, so that a repeat run neither traces nor compiles.

JAX's own cache is keyed on the traced program. This one is keyed on the source and on the shapes
and settings of the arguments, which is safe only while those hold no code but the package's.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import tempfile
import threading
import types
import zlib
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable

from irmjax.numerics.arrays import is_traced
from irmjax.numerics.mappings import COMPILED, make_room_for_code

_LIBRARIES = "jax", "jaxlib", "equinox", "numpy"
_TRUSTED = {"irmjax", "builtins", "copyreg", "functools", *_LIBRARIES}
_FROM_JAX_CACHE = "/jax/compilation_cache/cache_hits"

_folder: Path | None = None
_loaded: dict[Any, Any] = {}


@contextlib.contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """Within this, every `program` is looked for in the folder, and saved there."""
    global _folder
    _folder = folder
    try:
        yield
    finally:
        _folder = None
        _loaded.clear()


def program(function: Callable[..., Any], donate_last: bool = False) -> Callable[..., Any]:
    """As `equinox.filter_jit`, for a function that returns only arrays."""

    def of_arrays(outline: tuple, kept: list, given: list) -> Any:
        (structure, others), arrays = outline, iter(kept + given)
        return function(*structure.unflatten(next(arrays) if x is None else x for x in others))

    of_arrays.__name__ = function.__name__
    jitted = jax.jit(of_arrays, static_argnums=0, donate_argnums=2)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        outline = structure, tuple(None if eqx.is_array(x) else x for x in leaves)
        arrays = list(filter(eqx.is_array, leaves))
        n_kept = len(arrays) - donate_last * len(jax.tree.leaves(arguments[-1]))
        parts = arrays[:n_kept], arrays[n_kept:]
        if is_traced(arrays):
            return jitted(outline, *parts)
        make_room_for_code()
        if _folder is None or jax.process_count() > 1:
            return jitted(outline, *parts)
        key = f"{function.__module__}.{function.__name__}", outline, tuple(map(_kind, arrays))
        if key not in _loaded:
            path = _path(_folder, key)
            _loaded[key] = _load(path) or _compile(path, jitted.lower(outline, *parts))
        return _loaded[key](*parts)

    return call


def is_own(tree: Any) -> bool:
    """Whether a pytree holds no class or function of the user's."""
    leaves, structure = jax.tree.flatten(tree)
    return _pickled((structure, [x for x in leaves if not eqx.is_array(x)])) is not None


class _OwnPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        named = isinstance(value, type | types.FunctionType)
        if named and value.__module__.partition(".")[0] not in _TRUSTED:
            raise pickle.PicklingError
        return NotImplemented


def _pickled(value: Any) -> bytes | None:
    pickler = _OwnPickler(buffer := io.BytesIO())
    pickler.fast = True  # equal values then give equal bytes, however their parts are shared
    try:
        pickler.dump(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return buffer.getvalue()


def _kind(array: Any) -> tuple:
    sharding = getattr(array, "sharding", None)
    spread = str(sharding) if sharding and len(sharding.device_set) > 1 else None
    return array.shape, array.dtype.name, getattr(array, "weak_type", False), spread


def _path(folder: Path, key: Any) -> Path | None:
    if (described := _pickled(key)) is None:
        return None
    settings = sorted((name, str(x)) for name, x in jax.config.values.items())
    around = _installation(), settings, os.environ.get("XLA_FLAGS"), str(jax.devices())
    return folder / f"{hashlib.sha256(described + repr(around).encode()).hexdigest()}.program"


@functools.cache
def _installation() -> tuple:
    """The source, the libraries and the machine: code is compiled for one kind of processor."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source.update(path.read_bytes())
    versions = [version(name) for name in (*_LIBRARIES, "jaxopt", "optax")]
    processor = np.show_config(mode="dicts")["SIMD Extensions"], jax.devices()[0].device_kind
    return source.hexdigest(), versions, sys.version, platform.node(), processor


def _load(path: Path | None) -> Any:
    """None if the file is missing or damaged; it is then made again."""
    if path is None:
        return None
    try:
        packed, inputs, outputs, devices = pickle.loads(zlib.decompress(path.read_bytes()))
        outputs = jax.tree.structure(outputs)
        used = [device for device in jax.devices() if device.id in devices]
        found = serialize_executable.deserialize_and_load(packed, inputs, outputs, None, used)
        path.touch()
    except (OSError, zlib.error, pickle.UnpicklingError, RuntimeError):
        return None
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))  # JAX links LAPACK only when it lowers a call
    return found


def _compile(path: Path | None, lowered: Any) -> Any:
    events: set[str] = set()
    _listen_to_jax().events = events
    compiled = lowered.compile()
    # Code that came from JAX's own cache is packed without its kernels, and would not run.
    # Code that the process already held may have come from there.
    if path is not None and COMPILED in events and _FROM_JAX_CACHE not in events:
        _save(path, compiled)
    return compiled


@functools.cache
def _listen_to_jax() -> threading.local:
    """Each thread's `events`. The listeners stay: removing one can make another miss an event."""
    heard = threading.local()

    def record(event: str, *_: Any, **__: Any) -> None:
        if hasattr(heard, "events"):
            heard.events.add(event)

    jax.monitoring.register_event_listener(record)
    jax.monitoring.register_event_duration_secs_listener(record)
    return heard


def _save(path: Path, compiled: Any) -> None:
    # A folder that cannot be written, or a program that cannot be packed, only costs time.
    with contextlib.suppress(OSError, ValueError, NotImplementedError, pickle.PicklingError):
        devices = [device.id for device in compiled.runtime_executable().local_devices()]
        code, inputs, outputs = serialize_executable.serialize(compiled)
        # Equinox's modules survive pickling, but descriptions of their structure do not.
        packed = pickle.dumps((code, inputs, outputs.unflatten([0] * outputs.num_leaves), devices))
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(zlib.compress(packed, 1))
        os.replace(file.name, path)
