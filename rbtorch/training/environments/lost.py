"""What stands in for environments that hung, so that the rest of their run can be saved."""

from typing import Any


class Lost:
    """It answers a checkpoint's questions without calling the environments."""

    def __init__(self, envs: Any) -> None:
        self.close = envs.close

    def take_episodes(self) -> list[tuple[float, int]]:
        return []

    def wrapper_statistics(self) -> list[dict[str, Any]]:
        return []

    def get_state(self) -> None:
        return None
