"""How often rbtorch's own training loop and SB3's callback measure the critic, and how closely."""

UPDATES_BETWEEN_FRESH_LOOKS = 200


def gradient_batches(updates: float) -> int:
    """What a measurement can afford once in so many updates: about half a percent of their time."""
    return int(min(max(updates / 100, 36), 128))
