"""An agent of your own: DQN that bootstraps from a soft maximum (Asadi and Littman, 2017)."""

import math

from rbtorch.agents import DQN


def mellowmax(q, omega):
    """The mean of each row for a small `omega`, and its maximum for a large one."""
    return ((omega * q).logsumexp(dim=1) - math.log(q.shape[1])) / omega


class MellowmaxDQN(DQN):
    packable = True  # It treats each transition by itself, so a sweep may pack its runs.

    def __init__(self, *spaces, omega=10.0, **options):
        super().__init__(*spaces, **options)
        self.omega = omega

    def next_value(self, next_obs):
        return mellowmax(self.q_values(next_obs, target=True), self.omega)
