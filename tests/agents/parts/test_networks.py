import copy

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import tensor
from torch.testing import assert_close

from rbtorch.agents import CNN, MLP, Encoder
from rbtorch.agents.parts.networks import Ensemble


def image(*shape):
    return spaces.Box(0, 255, shape, np.uint8)


def small_cnn(space):
    torch.manual_seed(0)
    return CNN(space, 3, channels=[4], kernels=[3], strides=[2], hidden=[8])


def test_the_encoder_on_every_kind_of_space():
    inner = spaces.Dict(cell=spaces.Discrete(3, start=2), pixels=image(2))
    space = spaces.Tuple(
        [
            inner,
            spaces.Box(-9, 9, (), np.float64),
            spaces.MultiDiscrete([2, 3], start=[0, -1]),
            spaces.MultiBinary(2),
        ]
    )
    obs = (
        {"pixels": tensor([[255, 51]], dtype=torch.uint8), "cell": tensor([4])},
        tensor([-7.0], dtype=torch.float64),
        tensor([[1, -1]]),
        tensor([[0, 1]], dtype=torch.int8),
    )
    encoder = Encoder(space)
    assert encoder.size == 13
    assert_close(encoder(obs), tensor([[0, 0, 1, 1, 0.2, -7, 0, 1, 1, 0, 0, 0, 1]]))


def test_bytes_that_are_small_counts_are_not_scaled():
    encoder = Encoder(spaces.Box(0, 5, (1,), np.uint8))
    assert encoder(tensor([[5]], dtype=torch.uint8)).item() == 5


def test_an_mlp_computes_what_its_weights_say():
    network = MLP(spaces.Box(-1, 1, (2,)), 1, hidden=[2])
    weights = {
        "layers.0.weight": tensor([[1.0, 2.0], [-1.0, -1.0]]),
        "layers.0.bias": tensor([0.5, 0.0]),
        "layers.2.weight": tensor([[2.0, 100.0]]),
        "layers.2.bias": tensor([1.0]),
    }
    network.load_state_dict(weights)
    assert network(tensor([[1.0, 1.0]])).item() == 2 * 3.5 + 1


@pytest.mark.parametrize("width", [8, 200])
def test_an_ensemble_is_its_networks(width):
    first, second = (MLP(spaces.Box(-1, 1, (3,)), 1, hidden=[width, width]) for _ in range(2))
    x = torch.linspace(-1, 1, 15).reshape(5, 3)
    expected = torch.stack([first(x), second(x)])
    assert_close(copy.deepcopy(Ensemble([first, second]))(x), expected)


def test_image_layouts_give_the_same_output():
    pixels = torch.arange(2 * 6 * 9 * 7).reshape(2, 6, 9, 7).to(torch.uint8)
    expected = small_cnn(image(6, 9, 7))(pixels)
    assert_close(small_cnn(image(9, 7, 6))(pixels.movedim(1, -1)), expected)
    frames = pixels.reshape(2, 2, 3, 9, 7).movedim(2, -1)
    assert_close(small_cnn(image(2, 9, 7, 3))(frames), expected)
    assert_close(small_cnn(spaces.Box(0, 1, (6, 9, 7)))(pixels / 255), expected)
    assert_close(small_cnn(image(9, 7))(pixels[:, 0]), small_cnn(image(1, 9, 7))(pixels[:, :1]))


def test_the_default_cnn_has_the_size_of_the_atari_network():
    assert sum(each.numel() for each in CNN(image(4, 84, 84), 6).parameters()) == 1_687_206


def test_a_cnn_reads_the_vectors_beside_its_images():
    network = small_cnn(spaces.Dict(view=image(3, 5, 5), speed=spaces.Box(-9, 9, (1,))))
    out = network({"view": torch.zeros(2, 3, 5, 5).byte(), "speed": tensor([[-9.0], [9.0]])})
    assert network.encoder.size == 4 * 2 * 2 + 1
    assert not torch.allclose(out[0], out[1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MLP(spaces.Text(5), 1), "Text.* not supported"),
        (lambda: MLP(spaces.Dict(), 1), "empty"),
        (lambda: MLP(image(2), 1, hidden=64), "list of widths"),
        (lambda: MLP(image(2), 1, hidden=[0]), "hidden width"),
        (lambda: MLP(image(2), 1, activation="rleu"), "rleu"),
        (lambda: CNN(spaces.Box(0, 1, (4,)), 1), "needs an image"),
        (lambda: CNN(image(10, 10, 4), 1), "too small"),
        (lambda: CNN(image(84, 84), 1, channels=[8]), "one entry for each"),
    ],
)
def test_bad_networks_are_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
