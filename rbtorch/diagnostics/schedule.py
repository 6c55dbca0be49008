"""How often rbtorch's training loop and SB3's callback measure the critic, and how closely.

Together these keep the monitor to a few percent of a small agent's time.
"""

UPDATES_BETWEEN_FRESH_LOOKS = 400


def fewest_steps_between_frozen(updates_a_step: float) -> int:
    # Acting and storing take about a quarter of an update's time.
    return round(8000 / (updates_a_step + 0.25))


def gradient_batches(updates: float) -> int:
    """What a measurement can afford once in so many updates."""
    return int(min(max(updates / 180, 36), 128))
