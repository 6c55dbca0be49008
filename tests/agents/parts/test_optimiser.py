import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from rbtorch.agents.parts.optimiser import Optimiser
from rbtorch.agents.parts.target import Target


@pytest.mark.parametrize("path", ["adam", "adamw", "adam as compiled", "adamw as compiled", "sgd"])
@pytest.mark.parametrize(("max_grad_norm", "half_life"), [(None, None), (0.5, 4), (1e3, None)])
def test_steps_match_torch_optim(path, max_grad_norm, half_life, monkeypatch):
    torch.manual_seed(0)
    ours = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 2))
    theirs = copy.deepcopy(ours)
    method = path.split()[0]
    options = {"max_grad_norm": max_grad_norm, "lr_half_life": half_life}
    decay = 0.3 if half_life else 0
    optimiser = Optimiser(ours.parameters(), 0.05, method=method, weight_decay=decay, **options)
    kind = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "sgd": torch.optim.SGD}[method]
    reference = kind(theirs.parameters(), weight_decay=decay)
    for step in range(12):
        x = torch.randn(8, 3)
        with monkeypatch.context() as patch:
            patch.setattr(torch.compiler, "is_compiling", lambda: "compiled" in path)
            optimiser.minimise((ours(x) - 1).square().sum())
        reference.param_groups[0]["lr"] = 0.05 * 0.5 ** (step / half_life if half_life else 0)
        reference.zero_grad()
        (theirs(x) - 1).square().sum().backward()
        nn.utils.clip_grad_norm_(theirs.parameters(), max_grad_norm or torch.inf)
        reference.step()
    assert_close(ours.state_dict(), theirs.state_dict(), atol=2e-5, rtol=1e-4)


def test_strided_unused_and_frozen_parameters():
    strided = nn.Parameter(torch.zeros(3, 2).T)
    unused, frozen = nn.Parameter(torch.ones(2)), nn.Parameter(torch.ones(()), False)
    slope = torch.tensor([[1.0, -1.0, -1.0], [1.0, 1.0, -1.0]])
    Optimiser([strided, unused, frozen], 0.1).minimise(frozen * (strided.T * slope.T).sum())
    assert_close(strided.detach(), -0.1 * slope)
    assert unused.tolist() == [1, 1] and frozen == 1


def test_a_gradient_laid_out_unlike_its_parameter_lands_on_the_right_entries():
    by_columns, with_gaps = (
        nn.Parameter(torch.zeros(3, 2).T),
        nn.Parameter(torch.zeros(2, 6)[:, ::2]),
    )
    slope = torch.tensor([[1.0, -1.0, -1.0], [1.0, 1.0, -1.0]])
    Optimiser([by_columns, with_gaps], 0.1).minimise(((by_columns + with_gaps) * slope).sum())
    assert_close([by_columns.detach(), with_gaps.detach()], [-0.1 * slope] * 2)


def test_a_target_trails_weights_and_copies_buffers():
    source = nn.Linear(1, 1, bias=False)
    source.register_buffer("scale", torch.ones(()))
    nn.init.zeros_(source.weight)
    target = Target(source)
    nn.init.constant_(source.weight, 8)
    source.scale.fill_(3)
    target.follow(0.25)
    output = target(torch.ones(1))
    assert output.item() == 2 and not output.requires_grad
    assert target.network.scale == 3
