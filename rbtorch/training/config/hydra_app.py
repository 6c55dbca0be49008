"""The one module that uses Hydra's internals.

Hydra's public API composes only from `@hydra.main` or one config folder, and cannot launch jobs
that the caller chooses. pyproject.toml holds Hydra to one minor version for this module's sake.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import get_overrides_dirname
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import _locate, create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import configure_log, run_job
from hydra.plugins.config_source import ConfigResult
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from rbtorch.training.config import user_files
from rbtorch.training.config.keys import as_literal

#: Imports what a `_target_` names, exactly as `hydra.utils.instantiate` will.
locate = _locate

#: A score is a return, where the plugins expect a loss; and a failed trial ends no search.
_SWEEPER_DEFAULTS: dict[str, dict[str, Any]] = {
    "optuna.yaml": {"direction": "maximize", "max_failure_rate": 1.0},
    "nevergrad.yaml": {"optim.maximize": True},
    "ax.yaml": {"ax_config.experiment.minimize": False},
}


class App:
    """Hydra, set up with our configs and the user's."""

    def __init__(self, hydra: Hydra, config_name: str, import_paths: list[str]) -> None:
        self._hydra, self._loader = hydra, hydra.config_loader
        self._config_name = config_name
        #: The folders that may hold the user's modules.
        self.import_paths = import_paths

    def use_as_primary(self, tree: dict[str, Any]) -> None:
        """Compose from this config, in place of config.yaml."""
        self._config_name = "rbtorch_saved_run"
        ConfigStore.instance().store(self._config_name, tree)

    def options(self, group: str) -> list[str]:
        return self._loader.get_group_options(group)

    def selects_group(self, override: Override) -> bool:
        return bool(self.options(override.key_or_group)) and not isinstance(override.value(), dict)

    def parse(self, overrides: Sequence[str]) -> list[Override]:
        return OverridesParser.create(self._loader).parse_overrides(list(overrides))

    def asks_for_sweep(self, overrides: Sequence[str]) -> bool:
        return self._hydra.get_mode(self._config_name, list(overrides)) == RunMode.MULTIRUN

    def compose(self, overrides: Sequence[str], *, sweep: bool = False) -> DictConfig:
        """The whole config, Hydra's own section included."""
        mode = RunMode.MULTIRUN if sweep else RunMode.RUN
        return self._hydra.compose_config(self._config_name, list(overrides), mode)

    def compose_job(self, sweep: DictConfig, overrides: list[str]) -> DictConfig:
        return self._loader.load_sweep_config(sweep, overrides)

    def recompose(self, job: DictConfig, numbers: dict[str, int], overrides: list[str]) -> None:
        """Make `job` what `compose_job` would give, if only those keys at the top differ."""
        job.update(numbers)
        job.hydra.overrides.task = overrides
        naming = job.hydra.job.config.override_dirname
        job.hydra.job.override_dirname = get_overrides_dirname(self.parse(overrides), **naming)

    def run(self, cfg: DictConfig, task: Callable[[DictConfig], Any]) -> None:
        """Call `task` as Hydra calls a single job. An error of its goes only to the callbacks."""
        cfg.hydra.mode = RunMode.RUN
        configure_log(cfg.hydra.hydra_logging, cfg.hydra.verbose)
        context = HydraContext(self._loader, Callbacks(cfg))
        context.callbacks.on_run_start(config=cfg, config_name=self._config_name)
        result = run_job(task, cfg, "hydra.run.dir", None, context)
        context.callbacks.on_run_end(config=cfg, config_name=self._config_name, job_return=result)

    @contextmanager
    def sweeping(self, sweep: DictConfig) -> Iterator[HydraContext]:
        """Between the callbacks for a sweep's start and end."""
        context = HydraContext(self._loader, Callbacks(sweep))
        context.callbacks.on_multirun_start(config=sweep, config_name=self._config_name)
        yield context
        context.callbacks.on_multirun_end(config=sweep, config_name=self._config_name)


@contextmanager
def open_app(config_dir: str | Path | None = None, config_name: str = "config") -> Iterator[App]:
    """Start Hydra. If the caller is a Hydra app itself, it gets its own state back afterwards."""
    import_paths = [Path.cwd()]
    search_path = create_config_search_path("pkg://rbtorch.conf")
    if config_dir is not None:
        import_paths.insert(0, folder := user_files.checked_folder(config_dir))
        SourcesRegistry.instance().register(_UserConfigSource)
        # Before our configs, so that a preset that we add later never hides the user's.
        search_path.prepend("command-line", f"user://{folder}", SearchPathQuery(provider="main"))
    groups = ConfigStore.instance().repo["hydra"]
    callers_hydra, callers_sweepers = GlobalHydra.instance().hydra, groups["sweeper"]
    if callers_hydra is None:
        version.setbase("1.3")
    GlobalHydra.instance().clear()
    try:
        # A YAML file cannot extend a plugin's config of the same name.
        groups["sweeper"] = copy.deepcopy(callers_sweepers)
        for name in _SWEEPER_DEFAULTS.keys() & callers_sweepers.keys():
            for key, value in _SWEEPER_DEFAULTS[name].items():
                if OmegaConf.select(node := groups["sweeper"][name].node, key) is not None:
                    OmegaConf.update(node, key, value)
        hydra = Hydra.create_main_hydra2("rbtorch", search_path)
        yield App(hydra, config_name, as_literal([str(path) for path in import_paths]))
    finally:
        GlobalHydra.instance().hydra, groups["sweeper"] = callers_hydra, callers_sweepers


def current_job() -> Any:
    """Hydra's section of the config of the job that is running, or None outside a job."""
    return HydraConfig.get() if HydraConfig.initialized() else None


@contextmanager
def as_current_job(cfg: DictConfig) -> Iterator[None]:
    """Let `${hydra:...}` resolve as it will when this job runs."""
    holder: Any = HydraConfig.instance()
    callers, holder.cfg = holder.cfg, cfg
    try:
        yield
    finally:
        holder.cfg = callers


def combinations(overrides: list[Override]) -> list[list[str]]:
    """The overrides of each job of a grid, in Hydra's order."""
    return BasicSweeper.split_arguments(overrides, max_batch_size=None)[0]


def launch(context: HydraContext, sweep: DictConfig, task: Any, jobs: list[list[str]]) -> None:
    Plugins.instance().instantiate_launcher(context, task, sweep).launch(jobs, initial_job_idx=0)


def make_sweeper(context: HydraContext, sweep: DictConfig, launcher: Any) -> Any:
    """The sweeper plugin, handing its trials to `launcher` and not to the one that it makes."""
    sweeper = Plugins.instance().instantiate_sweeper(
        hydra_context=context, task_function=lambda cfg: None, config=sweep
    )
    # Hydra's own plugins keep it in an inner sweeper.
    getattr(sweeper, "sweeper", sweeper).launcher = launcher
    return sweeper


class _UserConfigSource(FileConfigSource):
    """Hydra's own source reads only UTF-8, and misses a `# @package` line that is not first."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def is_config(self, config_path: str) -> bool:
        return user_files.find(self.path, config_path) is not None

    def load_config(self, config_path: str) -> ConfigResult:
        config, package = user_files.read(self.path, config_path)
        return ConfigResult(self.provider, f"user://{self.path}", config, {"package": package})
