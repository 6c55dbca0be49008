"""Logging to Weights & Biases, which may fail at any time without harming the run."""

import logging
import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rbtorch.training.config.keys import Config

log = logging.getLogger(__name__)

#: Seconds to wait for an unreachable server, unless W&B's own environment variables set them.
_TIMEOUTS = {"init_timeout": 20, "finish_timeout": 120}


class WandbSink:
    """One W&B run. Opened again with the same `run_id`, it continues that run."""

    def __init__(self, config: Config, folder: Path, run_id: str) -> None:
        self._run: Any = None
        self._failed = False
        if config.wandb.mode != "disabled":
            with self._surviving_errors():
                self._start(config, folder, run_id)

    def _start(self, config: Config, folder: Path, run_id: str) -> None:
        import wandb  # It takes a second, which a run without W&B need not spend.

        obstacle = _obstacle_to_online() if config.wandb.mode == "online" else None
        online = config.wandb.mode == "online" and not obstacle
        unset = {k: v for k, v in _TIMEOUTS.items() if f"WANDB_{k.upper()}" not in os.environ}
        settings: dict[str, Any] = {"silent": True, "console": "off", **unset}
        self._run = wandb.init(
            mode="online" if online else "offline",
            id=run_id,
            resume="allow",
            dir=folder,
            project=config.wandb.project,
            entity=config.wandb.entity,
            group=config.wandb.group,
            name=config.wandb.name,
            config=config.model_dump(exclude={"resume", "import_paths"}),
            allow_val_change=True,
            reinit="create_new",
            settings=wandb.Settings(**settings),
        )
        if online:
            log.info(f"W&B run: {self._run.url}")
        else:
            why = f" ({obstacle})" if obstacle else ""
            path = shlex.quote(str(folder / "wandb"))
            log.info(f"W&B is offline{why}. To upload: wandb sync {path}")
        # W&B drops any point below its own step counter, as those after a resume can be.
        # So that counter is left alone, and the charts use ours.
        self._run.define_metric("*", step_metric="step")

    def log(self, metrics: dict[str, float]) -> None:
        if self._run is not None and not self._failed:
            with self._surviving_errors():
                self._run.log(metrics)

    def log_charts(self, step: int, diagnostics: dict[str, Any]) -> None:
        """One chart a probe: the autocorrelation of its input, and measured and predicted."""
        if self._run is None or self._failed:
            return
        from wandb.plot import line_series

        with self._surviving_errors():
            charts = {}
            for probe, figures in diagnostics["probes"].items():
                curves = {name: xy for name, xy in figures["autocorrelation"].items() if xy}
                if curves:
                    charts[f"replay/{probe}/autocorrelation"] = line_series(
                        xs=[xy["x"] for xy in curves.values()],
                        ys=[xy["y"] for xy in curves.values()],
                        keys=list(curves),
                        title=f"Autocorrelation of {probe}",
                        xname="lag in steps",
                    )
            if charts:
                self._run.log({"step": step, **charts})

    def close(self, status: str) -> None:
        if self._run is not None:
            with self._surviving_errors():
                try:
                    self._run.summary["status"] = status
                finally:
                    self._run.finish(exit_code=0 if status == "finished" else 1)

    @contextmanager
    def _surviving_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._failed:
                log.warning(
                    f"W&B failed ({_first_line(error)}). "
                    "The run goes on, and metrics.jsonl has every metric."
                )
            self._failed = True


def _obstacle_to_online() -> str | None:
    """Asked before the run is opened: once that has failed, W&B refuses its id even offline."""
    import wandb

    mode = (wandb.run or wandb.setup()).settings.mode
    if mode in ("offline", "dryrun", "disabled"):
        return f"its own settings say {mode}"
    try:
        # W&B will not log in again while the caller has a run of their own open.
        return None if wandb.run or wandb.login(prompt=False, verify=True) else "not logged in"
    except wandb.Error as error:
        return _first_line(error)


def _first_line(error: Exception) -> str:
    return (str(error) or type(error).__name__).splitlines()[0]
