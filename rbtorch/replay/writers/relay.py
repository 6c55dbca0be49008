"""How a writer on another Ray node reaches the owner: through an actor on the owner's node."""

import sys
from typing import Any

from rbtorch._channel import OWNER_IS_GONE, Client


def ray_node() -> str | None:
    """This process's node, if it is part of a Ray cluster."""
    ray = sys.modules.get("ray")
    return ray.get_runtime_context().get_node_id() if ray and ray.is_initialized() else None


class RelayedClient(Client):
    """Ray ends the actor when this process dies, so the owner sees that as for a local writer."""

    def __init__(self, node: str) -> None:
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        place = NodeAffinitySchedulingStrategy(node, soft=False)
        self._actor: Any = (
            ray.remote(Client).options(num_cpus=0, scheduling_strategy=place).remote()
        )

    def connect(self, address: str) -> None:
        _result(self._actor.connect.remote(address))

    def send(self, message: bytes, wait: bool) -> Any:
        return _result(self._actor.send.remote(message, wait))

    def close(self) -> None:
        self._actor = None


def _result(call: Any) -> Any:
    import ray

    try:
        return ray.get(call)
    except ray.exceptions.RayTaskError as error:
        raise error.cause from None
    except ray.exceptions.RayError as error:
        raise ConnectionError(OWNER_IS_GONE) from error
