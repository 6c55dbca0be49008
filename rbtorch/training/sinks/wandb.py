"""Logging to Weights & Biases, which may fail at any time without harming the run."""

import hashlib
import logging
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rbtorch._run_files import RunFiles, read_json
from rbtorch.training.config.keys import Config
from rbtorch.training.run_folder import write_json

log = logging.getLogger(__name__)

#: Seconds to wait for an unreachable server, unless W&B's own environment variables set them.
_TIMEOUTS = {"init_timeout": 20, "finish_timeout": 120}
_LONGEST_NAME = 128


class WandbSink:
    """One W&B run. Opened again with the same `run_id`, it continues that run.

    A run that the caller has open is used instead, and left open. That run, or one that a W&B
    agent names, is noted in the folder, so that resuming continues it.
    """

    def __init__(self, config: Config, folder: Path, run_id: str) -> None:
        #: The id of the run that is logged to.
        self.run_id = run_id
        self._note = RunFiles(folder).wandb_run
        self._run: Any = None
        self._is_callers = False
        self._sections: set[str] = set()
        self._failed = False
        if config.wandb.mode != "disabled":
            with self._surviving_errors():
                if callers := getattr(sys.modules.get("wandb"), "run", None):
                    self._join(callers, config)
                else:
                    self._start(config, folder)

    def _join(self, run: Any, config: Config) -> None:
        self._run, self._is_callers = run, True
        theirs = dict(run.config)
        run.config.update({k: v for k, v in _settings(config).items() if k not in theirs})
        if not run.disabled:
            self._note_run()

    def _note_run(self) -> None:
        run, self.run_id = self._run, self._run.id
        write_json(self._note, {"id": run.id, "project": run.project, "entity": run.entity or None})

    def _start(self, config: Config, folder: Path) -> None:
        import wandb  # It takes a second, which a run without W&B need not spend.

        obstacle = _obstacle_to_online() if config.wandb.mode == "online" else None
        online = config.wandb.mode == "online" and not obstacle
        unset = {k: v for k, v in _TIMEOUTS.items() if f"WANDB_{k.upper()}" not in os.environ}
        settings: dict[str, Any] = {"silent": True, "console": "off", **unset}
        # An experimental setting. Without it, W&B lists the packages itself, more slowly.
        if lists_packages := getattr(wandb.setup().settings, "x_save_requirements", False):
            settings["x_save_requirements"] = False
        noted = read_json(self._note) if self._note.exists() else {}
        self.run_id = noted.get("id", self.run_id)
        self._run = wandb.init(
            mode="online" if online else "offline",
            id=self.run_id,
            resume="allow",
            dir=folder,
            project=noted.get("project") or _shortened(config.wandb.project),
            entity=noted.get("entity") or config.wandb.entity,
            group=_shortened(config.wandb.group),
            name=_shortened(config.wandb.name),
            config=_settings(config),
            allow_val_change=True,
            reinit="create_new",
            settings=wandb.Settings(**settings),
        )
        if self._run.id != self.run_id:  # Under a W&B agent, the id that we ask for is ignored.
            self._note_run()
        if lists_packages:
            requirements = Path(self._run.dir, "requirements.txt")
            requirements.write_text(_installed_packages(), encoding="utf-8")
            self._run.save(requirements, base_path=self._run.dir, policy="now")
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
                if self._is_callers:
                    self._plot_against_our_step(metrics)
                self._run.log(metrics)

    def _plot_against_our_step(self, metrics: dict[str, float]) -> None:
        """Section by section, because the caller's own charts keep their axis."""
        sections = {key.partition("/")[0] for key in metrics if "/" in key}
        for section in sorted(sections - self._sections):
            self._run.define_metric(f"{section}/*", step_metric="step")
        self._sections |= sections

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
            for key, chart in charts.items():
                self._keep_in_run(chart.table, f"{key}_table", step)
            if charts:
                self._run.log({"step": step, **charts})

    def log_result(self, summary: dict[str, Any], name: str, rows: list[dict[str, Any]]) -> None:
        """Entries of the run's summary, and a table."""
        if self._run is None or self._failed:
            return
        from wandb import Table

        with self._surviving_errors():
            table = Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])
            self._keep_in_run(table, name, 0)
            self._run.log({name: table})
            self._run.summary.update(summary)

    def _keep_in_run(self, table: Any, name: str, step: int) -> None:
        """Offline, a table would also be an artifact, which waits in the home folder for a sync."""
        if self._run.offline:
            with suppress(AttributeError, TypeError):  # The call is not public, so it may change.
                table.bind_to_run(self._run, name, step)

    def close(self, status: str) -> None:
        if self._run is not None:
            with self._surviving_errors():
                try:
                    self._run.summary["status"] = status
                finally:
                    if not self._is_callers:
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


def _settings(config: Config) -> dict[str, Any]:
    return config.model_dump(exclude={"resume", "import_paths"})


def _installed_packages() -> str:
    """From folder names: W&B would read every package's metadata, for each run of a pack."""
    folders = (each for path in sys.path for each in Path(path).glob("*-*.dist-info"))
    return "".join(sorted({each.stem.replace("-", "==", 1) + "\n" for each in folders}))


def _shortened(name: str | None) -> str | None:
    """Within W&B's limit, with a hash that keeps different names apart."""
    if name is None or len(whole := name.encode(errors="replace")) <= _LONGEST_NAME:
        return name
    start = whole[: _LONGEST_NAME - 9].decode(errors="ignore")
    return f"{start}-{hashlib.sha256(whole).hexdigest()[:8]}"


def _obstacle_to_online() -> str | None:
    """Asked before the run is opened: once that has failed, W&B refuses its id even offline."""
    import wandb

    mode = wandb.setup().settings.mode
    if mode in ("offline", "dryrun", "disabled"):
        return f"its own settings say {mode}"
    try:
        return None if wandb.login(prompt=False, verify=True) else "not logged in"
    except wandb.Error as error:
        return _first_line(error)


def _first_line(error: Exception) -> str:
    return (str(error) or type(error).__name__).splitlines()[0]
