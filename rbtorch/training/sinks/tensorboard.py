"""TensorBoard's event files, as another view of metrics.jsonl."""

import math
from importlib.util import find_spec
from numbers import Real

from rbtorch._run_files import RunFiles


def require_tensorboard() -> None:
    if find_spec("tensorboardX") is None:
        raise ImportError(
            'tensorboard=true needs its extra: install it with pip install ".[tensorboard]"'
        )


class TensorBoardSink:
    """Starts from what metrics.jsonl holds, so a resumed or copied run shows each step once."""

    def __init__(self, files: RunFiles) -> None:
        from tensorboardX import SummaryWriter

        for earlier in files.tensorboard.glob("events.out.tfevents.*"):
            earlier.unlink()
        # `purge_step` makes a TensorBoard that is watching forget the earlier files too.
        self._writer = SummaryWriter(str(files.tensorboard), purge_step=0, flush_secs=5)
        for metrics in files.read_metrics():
            self.log(metrics)

    def log(self, metrics: dict[str, float]) -> None:
        for name, value in metrics.items():
            if name != "step" and isinstance(value, Real) and math.isfinite(value):
                self._writer.add_scalar(name, value, metrics["step"])

    def close(self) -> None:
        self._writer.close()
