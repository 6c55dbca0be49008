"""The monitor's metrics in SB3's logger."""

from stable_baselines3.common import callbacks

from rbtorch._checks import whole_number
from rbtorch.diagnostics.schedule import UPDATES_BETWEEN_FRESH_LOOKS, gradient_batches
from rbtorch.integrations.sb3.buffer import ReplayBuffer
from rbtorch.integrations.sb3.critics import Critic

_IN_TABLES = ("/worth", "/fresh_td_ratio", "/effective_batch_size", "/mean_age")


class MonitorCallback(callbacks.BaseCallback):
    """Every `log_every` steps, records the monitor's metrics with SB3's logger.

    For DQN, SAC and TD3 it also measures the critic every `frozen_every` steps; 0 turns that off.
    """

    def __init__(self, log_every: int = 1000, frozen_every: int = 5000) -> None:
        super().__init__()
        self._log_every = whole_number("log_every", log_every)
        self._frozen_every = whole_number("frozen_every", frozen_every, minimum=0)

    def _on_training_start(self) -> None:
        buffer = getattr(self.model, "replay_buffer", None)
        if not isinstance(buffer, ReplayBuffer) or buffer.monitor is None:
            raise ValueError(
                "MonitorCallback needs replay_buffer_class=rbtorch.integrations.sb3.ReplayBuffer, "
                "with its monitor on"
            )
        self._monitor, self._logged_at = buffer.monitor, self.num_timesteps
        self._critic = Critic.of(self.model) if self._frozen_every else None
        self._looked_at = self._updates_at_frozen = self.model._n_updates
        self._frozen_due = self.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._logged_at + self._log_every:
            self._record(self.num_timesteps >= self._frozen_due)
        return True

    def _on_rollout_end(self) -> None:
        """New rows are stored and no update has seen them: the moment to look at fresh ones."""
        if self._critic and self.model._n_updates >= self._looked_at + UPDATES_BETWEEN_FRESH_LOOKS:
            self._looked_at = self.model._n_updates
            self._monitor.measure_fresh(self._critic.td_error)

    def _on_training_end(self) -> None:
        # As during a rollout, so that measuring moves no batch normalisation's statistics.
        was_training = self.model.policy.training
        self.model.policy.set_training_mode(False)
        self._record(True)
        self.model.policy.set_training_mode(was_training)
        self.logger.dump(self.num_timesteps)

    def _record(self, with_frozen: bool) -> None:
        self._logged_at = self.num_timesteps
        updates = self.model._n_updates - self._updates_at_frozen
        if self._critic and with_frozen and updates:
            self._frozen_due = self.num_timesteps + self._frozen_every
            self._updates_at_frozen += updates
            self._monitor.measure_frozen(
                td_error=self._critic.td_error,
                gradient=self._critic.gradient,
                gradient_batches=gradient_batches(updates),
            )
        for key, value in self._monitor.metrics().items():
            # SB3's text tables cut long keys short, and fail when two then look alike.
            in_tables = key.endswith(_IN_TABLES) and len(key) < 40
            self.logger.record(key, value, exclude=None if in_tables else ("stdout", "log"))
