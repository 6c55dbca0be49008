"""What particular Hydra launchers need around a sweep."""

import logging
import os
import pkgutil
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
from omegaconf import DictConfig, OmegaConf

from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)

_SECONDS_TO_STOP = 120
_RAY_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Or Ray would fold the similar lines of different jobs into one.
    "RAY_DEDUP_LOGS": "0",
}
#: Despite its name, this keeps Ray on 127.0.0.1 on every system. Without it, Ray opens a socket
#: towards a public address to learn its own, and listens on every interface.
_RAY_ON_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


@contextmanager
def launcher_context(launcher: DictConfig, jobs: list[RunFolder]) -> Iterator[None]:
    """Prepare for the chosen launcher, and adjust its config."""
    name = launcher._target_.rpartition(".")[2]
    with ExitStack() as stack:
        if name == "JoblibLauncher" and launcher.batch_size == "auto":
            # A job that ends at once would make joblib hand one worker all the rest.
            launcher.batch_size = 1
        if name == "RayLauncher":
            stack.enter_context(_ray(OmegaConf.to_container(launcher.ray.init, resolve=True)))
        if name in ("JoblibLauncher", "RayLauncher"):
            stack.enter_context(_stopping_jobs_first(jobs))
        yield


def is_worker_crash(error: Exception) -> bool:
    """Whether joblib or Ray lost a worker or its node. By name, since neither need be installed."""
    names = ("TerminatedWorkerError", "WorkerCrashedError", "OutOfMemoryError", "NodeDiedError")
    return type(error).__name__ in names


@contextmanager
def _ray(options: Any) -> Iterator[None]:
    """Join the cluster at the given address, or start a private instance on this machine."""
    address = options.pop("address", None) or os.environ.get("RAY_ADDRESS") or "local"
    defaults = _RAY_ENVIRONMENT | (_RAY_ON_LOOPBACK if address == "local" else {})
    with ExitStack() as stack:
        for name in defaults.keys() - os.environ.keys():
            os.environ[name] = defaults[name]
            stack.callback(os.environ.pop, name, None)
        import ray  # It reads the environment as it is imported.

        if not ray.is_initialized():
            stack.callback(ray.shutdown)
            options = {"logging_level": logging.WARNING, **options}
            if address == "local":
                _start_local_ray(options)
            else:
                ray.init(address, **options)
        yield


def _start_local_ray(options: dict[str, Any]) -> None:
    import ray

    # Jobs exchange only configs, so Ray's usual 30% of the memory would be wasted.
    options = {"include_dashboard": False, "object_store_memory": 80 << 20, **options}
    # Where it finds a TPU, Ray asks the cloud's metadata address about it.
    options["resources"] = {"TPU": 0, **(options.get("resources") or {})}
    # The environment variable comes too late if Ray was imported earlier.
    private: dict[str, Any] = {"ray._private.ray_constants.ENABLE_RAY_CLUSTER": False}
    if not options["include_dashboard"]:
        # Ray starts the dashboard's process regardless, and it asks the cloud metadata
        # addresses which provider this is, even with usage statistics off.
        private["ray._private.node.Node.start_api_server"] = lambda *_, **__: None
    with ExitStack() as stack:
        for name, value in private.items():
            try:
                stack.enter_context(replaced(name, value))
            except (ImportError, AttributeError):
                log.warning(
                    f"This version of Ray has no {name}, so it starts with its public options "
                    "alone. It may listen beyond this machine, or ask which cloud it is on."
                )
        ray.init("local", **options)


@contextmanager
def replaced(dotted_name: str, value: Any) -> Iterator[None]:
    """Give a library's attribute another value for a while, where no option does the same."""
    path, _, name = dotted_name.rpartition(".")
    before = getattr(owner := pkgutil.resolve_name(path), name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def _stopping_jobs_first(jobs: list[RunFolder]) -> Iterator[None]:
    """On Ctrl-C or SIGTERM let the workers write checkpoints, before the launcher kills them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, _: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        log.info("Stopping: the running jobs are writing checkpoints.")
        _stop_workers({job.lock for job in jobs})
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    previous = {each: signal.signal(each, stop) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _stop_workers(locks: set[Path]) -> None:
    workers = psutil.Process().children(recursive=True)
    training = {worker: held for worker in workers if (held := _open_files(worker) & locks)}
    for worker in training:
        with suppress(psutil.Error):
            worker.terminate()
    deadline = time.monotonic() + _SECONDS_TO_STOP
    for worker, held in training.items():
        while held & _open_files(worker) and time.monotonic() < deadline:
            time.sleep(0.05)


def _open_files(process: psutil.Process) -> set[Path]:
    try:
        return {Path(file.path) for file in process.open_files()}
    except psutil.Error:
        return set()
