"""The monitor's metrics in SB3's logger."""

from stable_baselines3.common import callbacks

from rbtorch._checks import whole_number
from rbtorch.integrations.sb3.buffer import ReplayBuffer


class MonitorCallback(callbacks.BaseCallback):
    """Every `log_every` steps, records the monitor's metrics with SB3's logger."""

    def __init__(self, log_every: int = 1000) -> None:
        super().__init__()
        self._log_every = whole_number("log_every", log_every)

    def _on_training_start(self) -> None:
        buffer = getattr(self.model, "replay_buffer", None)
        if not isinstance(buffer, ReplayBuffer) or buffer.monitor is None:
            raise ValueError(
                "MonitorCallback needs replay_buffer_class=rbtorch.integrations.sb3.ReplayBuffer, "
                "with its monitor on"
            )
        self._buffer, self._logged_at = buffer, self.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._logged_at + self._log_every:
            self._record()
        return True

    def _on_training_end(self) -> None:
        self._record()
        self.logger.dump(self.num_timesteps)

    def _record(self) -> None:
        assert self._buffer.monitor is not None
        self._logged_at = self.num_timesteps
        for key, value in self._buffer.monitor.metrics().items():
            # SB3's text tables cut long keys short, and fail when two then look alike.
            in_tables = key.endswith(("/effective_batch_size", "/mean_age")) and len(key) < 40
            self.logger.record(key, value, exclude=None if in_tables else ("stdout", "log"))
