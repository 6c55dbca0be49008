"""One pack of a sweep's jobs, in whichever process the launcher chose."""

import logging
import traceback
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from omegaconf import DictConfig, read_write

from rbtorch._run_files import score_of
from rbtorch.training.config.hydra_app import current_job
from rbtorch.training.config.keys import Config, parse_config
from rbtorch.training.entry_point import train_together
from rbtorch.training.messages import RunLog, logging_to_console, one_line
from rbtorch.training.request import Request
from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)

#: Launches that were stopped in this process. joblib would hand the worker its next job regardless.
_stopped: set[uuid.UUID] = set()


class Member(NamedTuple):
    """What a worker has to know of a job."""

    number: int
    name: str
    folder: RunFolder
    #: None for the first of a pack, whose config comes from Hydra.
    config: Config | None


@dataclass
class JobRunner:
    """Hydra's task function. It records a job's failure in its folder, and raises the first.

    It returns the job's score, or a list of them for a pack of several.
    """

    #: By the folder's name of the first job, which is the one that Hydra knows of.
    packs: dict[str, list[Member]]
    group: str
    import_paths: list[str]
    #: Whether jobs run in the process that launches them.
    in_process: bool
    #: The least that a message needs to be shown. Each run's own log keeps them all.
    console_level: int
    launch_id: uuid.UUID = field(default_factory=uuid.uuid4)

    def __call__(self, cfg: DictConfig) -> float | list[float | None] | None:
        if self.launch_id in _stopped:
            raise RuntimeError("the sweep was stopped before this job began")
        hydra = current_job()
        first, *others = self.packs[hydra.sweep.subdir]
        with read_write(hydra):
            if hydra.job.id == str(hydra.job.num):  # Any other id is the launcher's or Slurm's.
                hydra.job.id = str(first.number)
            hydra.job.num = first.number
        errors: list[Exception] = []
        requests = []
        with logging_to_console(self.console_level):
            for job in (first, *others):
                on_error = partial(self._record, job.folder, errors.append)
                try:
                    config = self._named(job.config or parse_config(cfg), job)
                    requests.append(Request(config, job.folder, on_error, job.name))
                except ValueError as error:
                    with RunLog(job.name).listening():
                        on_error(error)
            try:
                train_together(requests)
            except (KeyboardInterrupt, SystemExit):
                _stopped.add(self.launch_id)
                raise
        if errors:
            _clear_frames(errors[0])
            del errors[1:]
            raise errors[0]
        scores = [score_of(request.folder.read_summary()) for request in requests]
        return scores if others else scores[0]

    def _named(self, config: Config, job: Member) -> Config:
        names = {"group": config.wandb.group or self.group, "name": config.wandb.name or job.name}
        paths = [*self.import_paths, *config.import_paths]
        wandb = config.wandb.model_copy(update=names)
        return config.model_copy(update={"wandb": wandb, "import_paths": paths})

    def _record(
        self, folder: RunFolder, keep: Callable[[Exception], None], error: Exception
    ) -> None:
        log.error(line := one_line(error))
        if not folder.config.exists():  # Refused before it began, so it wrote no summary.
            with suppress(OSError):
                folder.mark_failed(line)
        keep(error if self.in_process or _survives_pickling(error) else RuntimeError(line))


def _clear_frames(error: BaseException) -> None:
    """The launcher keeps the error, whose frames and their callers would keep the buffers."""
    for innermost, _ in traceback.walk_tb(error.__traceback__):
        for frame, _ in traceback.walk_stack(innermost):
            with suppress(RuntimeError):  # It is still running.
                frame.clear()
    if (cause := error.__cause__ or error.__context__) and cause is not error:
        _clear_frames(cause)


def _survives_pickling(error: Exception) -> bool:
    plain_arguments = all(isinstance(each, str | int | float) for each in error.args)
    return type(error).__module__ == "builtins" and plain_arguments and not hasattr(error, "obj")
