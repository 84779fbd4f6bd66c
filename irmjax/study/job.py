"""One command under way: its settings, its clock, and all that it has said and made so far."""

import contextlib
import importlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax

from irmjax.io.faults import log
from irmjax.staging.device import device_name
from irmjax.status import Status
from irmjax.study.config import CommandSettings
from irmjax.study.device import running_on, wanted_device
from irmjax.study.inputs import input_files
from irmjax.study.monitor import Monitor
from irmjax.study.reading import settled
from irmjax.study.run_folder import File, RunFolder
from irmjax.waiting import followed_by


class Job:
    """With an `out`, each file is written as soon as it is made, so a run that is killed leaves them.

    Attributes:
        leads: whether this is the first process of a distributed job, which alone writes.
        files: by their paths within the output folder.
    """

    def __init__(self, settings: CommandSettings, monitor: Monitor) -> None:
        self.settings, self.monitor, self.device = settings, monitor, device_name()
        self.leads = jax.process_index() == 0
        self.notes: list[str] = []
        self.lines: list[str] = []
        self.files: dict[str, File] = {}
        resumes = settings.resume and settings.applies("resume")
        self.has_out = resumes or (settings.applies("out") and "out" in settings.given)
        self.folder = RunFolder(settings.out, resumes) if self.has_out and self.leads else None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.monitor.began

    @property
    def input_files(self) -> list[Path]:
        return [*input_files(self.settings), *filter(None, [self.settings.config])]

    def reserve(self, names: Iterable[str]) -> None:
        """Check, before any solving, that these can be written and would replace nothing of the user's."""
        if self.folder:
            self.folder.reserve(names, self.input_files)

    def add(self, name: str, file: File) -> None:
        self.files[name] = file
        if self.folder:
            self.folder.write(name, file)

    def say(self, *lines: str) -> None:
        self.lines += lines
        for line in lines:
            self.monitor.say(line)

    def reason_to_stop(self) -> Status | None:
        if self.monitor.is_interrupted:
            return Status.INTERRUPTED
        limit = self.settings.max_seconds
        return Status.TIME_LIMIT if limit is not None and self.seconds >= limit else None

    def keep_note(self, record: logging.LogRecord) -> bool:
        """As a filter of the log, it passes each note once."""
        if is_new := record.getMessage() not in self.notes:
            self.notes.append(record.getMessage())
        return is_new


@contextlib.contextmanager
def started(settings: CommandSettings, monitor: Monitor) -> Iterator[Job]:
    jax.config.update("jax_enable_x64", True)
    with running_on(wanted_device(settings)), followed_by(monitor.task):
        job = Job(settings, monitor)
        log.addFilter(job.keep_note)
        try:
            with job.folder or contextlib.nullcontext():
                job.settings = settled(settings)
                yield job
        finally:
            log.removeFilter(job.keep_note)


def command_named(name: str) -> Callable[[Job], Any]:
    """Each is imported only when it is wanted, since a report's libraries are slow to load."""
    return importlib.import_module(f"irmjax.study.{name}").run
