"""The stand-in counts what would stall a GPU, or the other tests here could not fail."""

import copy

import pytest
import torch

from tests.standin_device import transfers

CALLS = {
    "arithmetic": (lambda x: torch.where(x > 1, x * 2, 0).cumsum(0), 0, 0),
    "item": (lambda x: x[0].item(), 1, 0),
    "truth": (lambda x: bool(x.any()), 1, 0),
    "numpy": (lambda x: x.numpy(force=True), 1, 0),
    "mask": (lambda x: x[x > 1], 1, 0),
    "upload": (lambda x: torch.ones(3).to(x.device), 0, 1),
    "host index": (lambda x: x[torch.tensor([0, 1])], 0, 1),
}


@pytest.mark.parametrize(("call", "reads", "uploads"), CALLS.values(), ids=CALLS)
def test_transfers_are_counted(call, reads, uploads):
    values = torch.arange(3.0, device="gpu")
    with transfers() as counted:
        call(values)
    assert (counted.reads, counted.uploads) == (reads, uploads)


def test_devices_do_not_mix():
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2, device="gpu") + torch.ones(2)


def test_a_network_learns_as_on_the_cpu():
    on_cpu = torch.nn.Linear(3, 2)
    networks = [on_cpu, copy.deepcopy(copy.deepcopy(on_cpu).to("gpu"))]
    for network in networks:
        optimiser = torch.optim.Adam(network.parameters(), foreach=False)
        network(torch.ones(3, device=network.weight.device)).square().sum().backward()
        optimiser.step()
    torch.testing.assert_close(networks[1].weight.cpu(), on_cpu.weight)
