"""The caller's function, which sees each line of metrics and can stop the run."""

import numpy as np

from rbtorch.training.request import Callback


class CallbackSink:
    def __init__(self, callback: Callback | None) -> None:
        self._callback = callback
        self.asked_to_stop = False

    def log(self, metrics: dict[str, float]) -> None:
        answer = None if self._callback is None else self._callback(dict(metrics))
        self.asked_to_stop |= answer is False or answer is np.False_
