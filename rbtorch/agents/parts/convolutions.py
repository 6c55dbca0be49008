"""A network for observations that hold images."""

from collections.abc import Sequence

import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from rbtorch._checks import whole_number
from rbtorch.agents.parts.encoder import Encoder, is_bytes, is_image, leaves
from rbtorch.agents.parts.networks import EncodedLayers, dense_layers
from rbtorch.agents.parts.placement import Placed


class CNN(EncodedLayers):
    """Convolutions on each image in the observation, then fully connected layers on everything.

    The defaults are those of Mnih et al. (2015). An image is a Box of shape [C, H, W] or
    [H, W, C] (the smaller end is taken for the channels), [frames, H, W, C], or [H, W] of bytes.

    Args:
        space: The space of the inputs.
        outputs: The number of outputs.
        channels: The output channels of each convolution.
        kernels: The kernel size of each.
        strides: The stride of each.
        hidden: The width of each fully connected hidden layer.
    """

    def __init__(
        self,
        space: Space,
        outputs: int,
        *,
        channels: Sequence[int] = (32, 64, 64),
        kernels: Sequence[int] = (8, 4, 3),
        strides: Sequence[int] = (4, 2, 1),
        hidden: Sequence[int] = (512,),
    ) -> None:
        if not any(is_image(leaf) for _, leaf in leaves(space)):
            raise ValueError(f"a CNN needs an image, and there is none in {space}")
        if not len(channels) == len(kernels) == len(strides):
            raise ValueError("channels, kernels and strides need one entry for each convolution")
        encoder = Encoder(
            space, images=lambda image: _Convolutions(image, channels, kernels, strides)
        )
        super().__init__(encoder, dense_layers(encoder.size, hidden, outputs))


class _Convolutions(Placed):
    def __init__(
        self,
        space: spaces.Box,
        channels: Sequence[int],
        kernels: Sequence[int],
        strides: Sequence[int],
    ) -> None:
        super().__init__()
        self._is_bytes = is_bytes(space)
        depth, height, width = _channels_first(torch.empty(1, *space.shape)).shape[1:]
        self.layers = nn.Sequential()
        for layer in zip(channels, kernels, strides, strict=True):
            filters, kernel, stride = (whole_number("a convolution's size", n) for n in layer)
            if min(height, width) < kernel:
                raise ValueError(
                    f"an image of shape {space.shape} is too small for kernels {list(kernels)} "
                    f"with strides {list(strides)}"
                )
            self.layers.extend([nn.Conv2d(depth, filters, kernel, stride), nn.ReLU(inplace=True)])
            depth = filters
            height, width = (height - kernel) // stride + 1, (width - kernel) // stride + 1
        self.size = depth * height * width

    def forward(self, x: Tensor) -> Tensor:
        # Convolutions are quicker with the channels last in memory, and bytes are cheap to move.
        x = _channels_first(x).movedim(1, 3).contiguous().movedim(3, 1)
        return self.layers((x / 255 if self._is_bytes else x).to(self.float_dtype)).flatten(1)


def _channels_first(images: Tensor) -> Tensor:
    """Axes are counted from the front: negative ones make an invalid ONNX file."""
    if images.ndim == 3:
        return images[:, None]
    if images.ndim == 5:
        return images.movedim(4, 2).flatten(1, 2)
    return images.movedim(3, 1) if images.shape[-1] < images.shape[1] else images
