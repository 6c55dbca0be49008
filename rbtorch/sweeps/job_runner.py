"""One job of a sweep, in whichever process the launcher chose."""

import logging
import uuid
from dataclasses import dataclass, field
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, read_write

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
    """Hydra's task function. A job's failure is recorded, not raised, so the others go on."""

    #: Each job's number in the whole sweep and its name, by the name of its folder.
    identities: dict[str, tuple[int, str]]
    group: str
    import_paths: list[str]
    launch_id: uuid.UUID = field(default_factory=uuid.uuid4)

    def __call__(self, cfg: DictConfig) -> None:
        if self.launch_id in _stopped:
            return
        hydra: Any = HydraConfig.get()
        with read_write(hydra):
            hydra.job.num, name = self.identities[hydra.sweep.subdir]
        folder = RunFolder(hydra.runtime.output_dir)
        add_import_paths(cfg, self.import_paths)
        cfg.wandb.group = cfg.wandb.group or as_literal(self.group)
        cfg.wandb.name = cfg.wandb.name or as_literal(name)
        with logging_to_console(prefix=f"[{name}] "):
            try:
                train(cfg, folder=folder.path)
            except (KeyboardInterrupt, SystemExit):
                _stopped.add(self.launch_id)
                raise
            except Exception as error:
                log.error(one_line(error))
                if not folder.config.exists():  # Refused before it began, so it wrote no summary.
                    folder.mark_failed(one_line(error))
