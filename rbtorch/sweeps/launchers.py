"""What particular Hydra launchers need around a sweep."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from omegaconf import DictConfig, OmegaConf

from rbtorch.training.ray_cluster import ray_cluster
from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)

_SECONDS_TO_STOP = 120


@contextmanager
def launcher_context(launcher: DictConfig, jobs: list[RunFolder]) -> Iterator[None]:
    """Prepare for the chosen launcher, and adjust its config."""
    name = launcher._target_.rpartition(".")[2]
    with ExitStack() as stack:
        if name == "JoblibLauncher" and launcher.batch_size == "auto":
            # A job that ends at once would make joblib hand one worker all the rest.
            launcher.batch_size = 1
        if name == "RayLauncher":
            stack.enter_context(
                ray_cluster(OmegaConf.to_container(launcher.ray.init, resolve=True))
            )
        if name in ("JoblibLauncher", "RayLauncher"):
            stack.enter_context(_stopping_jobs_first(jobs))
        yield


def is_worker_crash(error: Exception) -> bool:
    """Whether joblib or Ray lost a worker or its node. By name, since neither need be installed."""
    names = ("TerminatedWorkerError", "WorkerCrashedError", "OutOfMemoryError", "NodeDiedError")
    return type(error).__name__ in names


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
