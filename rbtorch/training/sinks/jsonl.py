"""metrics.jsonl, which has every metric whatever becomes of the other sinks."""

import json
from pathlib import Path

from rbtorch._files import naming_the_file
from rbtorch.training.run_folder import json_safe


class JsonlSink:
    def __init__(self, path: Path) -> None:
        self._path = path

    def log(self, metrics: dict[str, float]) -> None:
        # Opened for each line, so that a kill loses nothing that was logged.
        with naming_the_file(self._path), self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(json_safe(metrics)) + "\n")
