"""Joining a Ray cluster, or starting one that stays on this machine, for sweeps and actors."""

import logging
import os
import pkgutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

log = logging.getLogger(__name__)

_RAY_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Or Ray would fold the similar lines of different jobs into one.
    "RAY_DEDUP_LOGS": "0",
}
#: Despite its name, this keeps Ray on 127.0.0.1 on every system. Without it, Ray opens a socket
#: towards a public address to learn its own, and listens on every interface.
_RAY_ON_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


@contextmanager
def ray_cluster(options: Any, **if_local: Any) -> Iterator[Any]:
    """Join the cluster at the given address, or start a private instance on this machine."""
    if find_spec("ray") is None:
        raise ImportError('Ray is missing: install it with pip install ".[ray]"')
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
                _start_local_ray(if_local | options)
            else:
                ray.init(address, **options)
        yield ray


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
