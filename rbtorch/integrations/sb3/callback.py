"""The monitor's metrics in SB3's logger."""

from stable_baselines3.common import callbacks

from rbtorch._checks import whole_number
from rbtorch.diagnostics.schedule import UPDATES_BETWEEN_FRESH_LOOKS, gradient_batches
from rbtorch.integrations.sb3.buffer import ReplayBuffer
from rbtorch.integrations.sb3.critics import Critic

_IN_TABLES = ("/findings", "/worth", "/fresh_td_ratio", "/effective_batch_size", "/mean_age")


class MonitorCallback(callbacks.BaseCallback):
    """Records the monitor's metrics with SB3's logger. Pass it to `model.learn(callback=...)`.

    With the monitor on or off, it also calls the sampler's `before_draw` and logs its `metrics`.

    Args:
        log_every: The steps between records.
        frozen_every: The steps between measurements of the critic at fixed parameters, for DQN, SAC
            and TD3. 0 turns them off.
    """

    def __init__(self, log_every: int = 1000, frozen_every: int = 5000) -> None:
        super().__init__()
        self._log_every = whole_number("log_every", log_every)
        self._frozen_every = whole_number("frozen_every", frozen_every, minimum=0)

    def _on_training_start(self) -> None:
        buffer = getattr(self.model, "replay_buffer", None)
        if not isinstance(buffer, ReplayBuffer) or (
            not buffer.monitor and buffer.buffer.sampler.can_draw_ahead
        ):
            raise ValueError(
                "MonitorCallback needs replay_buffer_class=rbtorch.integrations.sb3.ReplayBuffer, "
                "with its monitor on"
            )
        self._buffer, self._logged_at = buffer, self.num_timesteps
        self._critic = Critic.of(self.model)
        if buffer.buffer.sampler.needs_td_error and self._critic is None:
            sampler, model = type(buffer.buffer.sampler).__name__, type(self.model).__name__
            raise ValueError(f"the {sampler} sampler needs DQN, SAC or TD3, not {model}")
        self._looked_at = self._updates_at_frozen = self.model._n_updates
        self._frozen_due = self.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._logged_at + self._log_every:
            self._record(self.num_timesteps >= self._frozen_due)
        return True

    def _on_rollout_end(self) -> None:
        """New rows are stored and no update has seen them: the moment to look at fresh ones."""
        monitor, critic, updates = self._buffer.monitor, self._critic, self.model._n_updates
        if updates:
            buffer = self._buffer.buffer
            buffer.sampler.before_draw(buffer, critic.td_error if critic else lambda batch: None)
        is_due = self._frozen_every and updates >= self._looked_at + UPDATES_BETWEEN_FRESH_LOOKS
        if critic and monitor and is_due:
            self._looked_at = updates
            monitor.measure_fresh(critic.td_error)

    def _on_training_end(self) -> None:
        # As during a rollout, so that measuring moves no batch normalisation's statistics.
        was_training = self.model.policy.training
        self.model.policy.set_training_mode(False)
        if self._buffer.monitor:
            self._buffer.monitor.check()
        self._record(True)
        self.model.policy.set_training_mode(was_training)
        self.logger.dump(self.num_timesteps)

    def _record(self, with_frozen: bool) -> None:
        self._logged_at, monitor = self.num_timesteps, self._buffer.monitor
        for name, value in self._buffer.buffer.sampler.metrics().items():
            self.logger.record(f"replay/{name}", value)
        if monitor is None:
            return
        updates = self.model._n_updates - self._updates_at_frozen
        if self._critic and self._frozen_every and with_frozen and updates:
            self._frozen_due = self.num_timesteps + self._frozen_every
            self._updates_at_frozen += updates
            monitor.measure_frozen(
                td_error=self._critic.td_error,
                gradient=self._critic.gradient,
                gradient_batches=gradient_batches(updates),
            )
        for key, value in monitor.metrics().items():
            # SB3's text tables cut long keys short, and fail when two then look alike.
            in_tables = key.endswith(_IN_TABLES) and len(key) < 40
            self.logger.record(key, value, exclude=None if in_tables else ("stdout", "log"))
