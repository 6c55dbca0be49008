"""Step sizes for stochastic approximation."""

import math
import sys
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from rbtorch._checks import number_in

Updates = TypeVar("Updates", float, np.ndarray)


@dataclass(frozen=True)
class StepSize:
    """A schedule that gives the step size `initial / (1 + t / delay) ** power` at update `t`.

    Args:
        initial: The first step size.
        delay: Roughly, the number of updates before it starts to fall.
        power: How fast it then falls. 0 keeps it constant.
    """

    initial: float
    delay: float = 1.0
    power: float = 0.0

    def __post_init__(self) -> None:
        number_in("a step size's initial value", self.initial, 0, sys.float_info.max)
        number_in("a step size's delay", self.delay, 0, math.inf, open_low=True)
        number_in("a step size's power", self.power, 0, math.inf)

    def __call__(self, t: Updates) -> Updates:
        return self.initial / (1 + t / self.delay) ** self.power


def breaches_of_assumption_5(eta: StepSize, critic: StepSize, actor: StepSize | None) -> list[str]:
    """How these steps break the paper's two-timescale conditions. A frozen actor is None."""
    breaches = []
    for name, step in {"eta_step": eta, "critic_step": critic, "actor_step": actor}.items():
        # The steps must have an infinite sum, and their squares a finite one.
        if step is not None and not 0.5 < step.power <= 1:
            breaches.append(f"{name} has power {step.power:g}, outside (0.5, 1]")
    if actor is not None and actor.power <= critic.power:
        breaches.append("actor_step does not decay with a larger power than critic_step")
    return breaches
