"""One job of a sweep, in whichever process the launcher chose."""

import logging
import traceback
import uuid
from dataclasses import dataclass, field
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, read_write

from rbtorch._run_files import score_of
from rbtorch.training.config.compose import add_import_paths
from rbtorch.training.config.keys import as_literal
from rbtorch.training.entry_point import train
from rbtorch.training.messages import logging_to_console, one_line
from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)

#: Launches that were stopped in this process. joblib would hand the worker its next job regardless.
_stopped: set[uuid.UUID] = set()


@dataclass
class JobRunner:
    """Hydra's task function. It returns the job's score, and records a failure in its folder."""

    #: Each job's number in the whole sweep and its name, by the name of its folder.
    identities: dict[str, tuple[int, str]]
    group: str
    import_paths: list[str]
    #: Whether jobs run in the process that launches them.
    in_process: bool
    launch_id: uuid.UUID = field(default_factory=uuid.uuid4)

    def __call__(self, cfg: DictConfig) -> float | None:
        if self.launch_id in _stopped:
            raise RuntimeError("the sweep was stopped before this job began")
        hydra: Any = HydraConfig.get()
        number, name = self.identities[hydra.sweep.subdir]
        with read_write(hydra):
            if hydra.job.id == str(hydra.job.num):  # Any other id is the launcher's or Slurm's.
                hydra.job.id = str(number)
            hydra.job.num = number
        folder = RunFolder(hydra.runtime.output_dir)
        with logging_to_console(prefix=f"[{name}] "):
            try:
                add_import_paths(cfg, self.import_paths)
                cfg.wandb.group = cfg.wandb.group or as_literal(self.group)
                cfg.wandb.name = cfg.wandb.name or as_literal(name)
                return score_of(train(cfg, folder=folder.path))
            except (KeyboardInterrupt, SystemExit):
                _stopped.add(self.launch_id)
                raise
            except Exception as error:
                log.error(line := one_line(error))
                if not folder.config.exists():  # Refused before it began, so it wrote no summary.
                    folder.mark_failed(line)
                # The launcher keeps the error, whose frames would keep the job's buffer.
                traceback.clear_frames(error.__traceback__)
                if self.in_process or _survives_pickling(error):
                    raise
                raise RuntimeError(line) from None


def _survives_pickling(error: Exception) -> bool:
    plain_arguments = all(isinstance(each, str | int | float) for each in error.args)
    return type(error).__module__ == "builtins" and plain_arguments and not hasattr(error, "obj")
