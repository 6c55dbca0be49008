"""A run that was asked for."""

from collections.abc import Callable
from dataclasses import dataclass

from rbtorch.training.config.keys import Config
from rbtorch.training.run_folder import RunFolder

#: Gets each line of metrics, and returns False to stop the run.
Callback = Callable[[dict[str, float]], object]


@dataclass(frozen=True)
class Request:
    config: Config
    folder: RunFolder
    #: Called as soon as the run has failed, while any others go on.
    on_error: Callable[[Exception], None]
    #: What the console calls it, among other runs.
    name: str = ""
    callback: Callback | None = None
