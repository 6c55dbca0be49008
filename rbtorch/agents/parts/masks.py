"""Action masks, which are the part "action_mask" of an observation: nonzero for a legal action.

A mask that allows nothing, as some tasks give when an episode ends, counts as allowing all.
"""

from typing import Any

import torch
from torch import Tensor

#: The value of an illegal action. It is finite, so that a weight of 0 on it gives 0 and not NaN.
_ILLEGAL = -1e9


def legal_actions(obs: Any) -> Tensor:
    """`[..., actions]`, True where an action is allowed."""
    legal = torch.as_tensor(obs["action_mask"]) != 0
    return legal | ~legal.any(-1, keepdim=True)


def legal_only(values: Tensor, obs: Any) -> Tensor:
    """Values `[..., actions]`, with one that is never chosen for each illegal action."""
    return values.masked_fill(~legal_actions(obs), max(_ILLEGAL, torch.finfo(values.dtype).min))


def legal_index(numbers: Tensor, obs: Any) -> Tensor:
    """A legal index for each row, which is uniform if `numbers` `[batch]` are large and random."""
    counts = legal_actions(obs).cumsum(1)
    return (counts <= numbers.to(counts.device)[:, None] % counts[:, -1:]).sum(1)
