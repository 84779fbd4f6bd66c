"""Running a command, and its exit code. JAX is imported only once there is work to do."""

import atexit
import contextlib
import gc
import os
import re
import sys
import traceback
from collections.abc import Iterator, Sequence

from irmjax.cli import cluster
from irmjax.cli.arguments import parser_of_commands
from irmjax.cli.cache import compilation_cache
from irmjax.cli.streams import forgiving_streams
from irmjax.cli.terminal import Terminal
from irmjax.errors import InputError
from irmjax.io.faults import note
from irmjax.settings.fields import Settings
from irmjax.settings.validation import validated
from irmjax.study.config import CommandSettings, read_config, settings_for
from irmjax.study.device import wanted_device

EXIT_FAILED_CHECK, EXIT_BAD_INPUT, EXIT_STOPPED_SHORT = 1, 2, 3
# Reading and tracing make many objects and little garbage.
_OBJECTS_PER_COLLECTION = 100_000
# As XLA reports it.
_NO_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|Cannot allocate memory")
_OUT_OF_MEMORY = "error: out of memory: give fewer --starts, a smaller --chunk or --max-iterations, or --device cpu in place of a GPU, or use a machine with more"


@forgiving_streams()
def main(argv: Sequence[str] | None = None) -> int:
    try:
        flags = vars(parser_of_commands().parse_args(argv))
        command = flags.pop("command")
        config = flags.pop("config")
        repeats = flags.pop("repeats", ())
        # Unlike a study, a command always writes its results.
        values = {"out": Settings.model_fields["out"].default}
        values |= read_config(config) if config else {}
        s = settings_for(command, config, values, validated(flags, as_flags=True))
        with Terminal(shows_bars=not s.quiet) as terminal, _tuned_process(s):
            return _run(s, terminal, repeats)
    except InputError as error:
        print("\n".join(f"error: {line}" for line in str(error).splitlines()), file=sys.stderr)
        return cluster.leave(EXIT_BAD_INPUT)
    except KeyboardInterrupt:
        print("interrupted before there was a result", file=sys.stderr)
        return cluster.leave(EXIT_STOPPED_SHORT)
    except Exception as error:
        if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
            print(_OUT_OF_MEMORY, file=sys.stderr)
            return cluster.leave(EXIT_STOPPED_SHORT if cluster.is_joined() else EXIT_BAD_INPUT)
        if cluster.is_joined():
            traceback.print_exc()
            cluster.leave(EXIT_STOPPED_SHORT)
        raise


def _run(s: CommandSettings, terminal: Terminal, repeats: Sequence[tuple[str, str]]) -> int:
    from irmjax.study.idle_flags import refuse_idle_flags
    from irmjax.study.job import command_named, started
    from irmjax.study.output import REPORT

    refuse_idle_flags(s)
    if s.distributed and s.applies("distributed"):
        terminal.shows_bars &= cluster.join()
    with started(s, terminal) as job:
        if job.leads and s.applies("device"):
            print(f"device: {job.device}")
        for repeat in repeats:
            note(*repeat)
        results = command_named(s.command)(job)
    if s.command == "gradcheck":
        return 0 if all(check.passed for check in results.values()) else EXIT_FAILED_CHECK
    if job.folder:
        print(f"results are in {s.out}" + f"; open {s.out / REPORT}" * (REPORT in job.files))
    return 0 if results.converged else EXIT_STOPPED_SHORT


@contextlib.contextmanager
def _tuned_process(s: CommandSettings) -> Iterator[None]:
    """What a command may set since it owns its process, and a library may not."""
    # JAX would otherwise reserve 75% of a card that others may share.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if "jax" not in sys.modules:
        if wanted_device(s) == "cpu":
            os.environ["JAX_PLATFORMS"] = "cpu"  # then no GPU is even opened
        # Idle BLAS threads spin, and take the cores from XLA's.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        atexit.register(gc.freeze)  # a last collection of JAX's objects only delays the exit
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        with compilation_cache():
            yield
    finally:
        gc.set_threshold(*usual)
