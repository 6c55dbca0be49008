"""Batch renormalisation (Ioffe, 2017), with the constants that CrossQ uses."""

import torch
from torch import Tensor, nn

MAX_SCALE, MAX_SHIFT = 3.0, 5.0


def renorm_corrections(
    x: Tensor, running_mean: Tensor, running_var: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """The r and d for which `r * (x - mean) / std + d` is x normalised by the running statistics.

    They are clipped, and no gradient flows through them.
    """
    x = x.detach()
    mean = x.mean(0)
    var = (x - mean).square_().mean(0)  # `var_mean` takes several times as long
    per_std = (running_var + eps).rsqrt()
    r = ((var + eps).sqrt() * per_std).clamp(1 / MAX_SCALE, MAX_SCALE)
    return r, ((mean - running_mean) * per_std).clamp(-MAX_SHIFT, MAX_SHIFT)


class BatchRenorm(nn.Module):
    """Batch normalisation of `[batch, size]`, corrected once it has seen `after` batches."""

    momentum, eps = 0.01, 1e-3
    running_mean: Tensor
    running_var: Tensor
    batches: Tensor

    def __init__(self, size: int, after: int) -> None:
        super().__init__()
        self.after = after
        self.weight, self.bias = nn.Parameter(torch.ones(size)), nn.Parameter(torch.zeros(size))
        self.register_buffer("running_mean", torch.zeros(size))
        self.register_buffer("running_var", torch.ones(size))
        self.register_buffer("batches", torch.tensor(0))

    def reset_parameters(self) -> None:
        for each in (self.weight, self.running_var):
            nn.init.ones_(each)
        for each in (self.bias, self.running_mean, self.batches):
            nn.init.zeros_(each)

    def forward(self, x: Tensor) -> Tensor:
        weight: Tensor = self.weight
        bias: Tensor = self.bias
        mean, var = self.running_mean, self.running_var
        if self.training:
            if x.shape[0] < 2:
                raise ValueError("batch normalisation learns from batches of at least 2 rows")
            batches = self.batches.add_(1)
            # Reading the count would stall an accelerator, and split a compiled graph.
            if not x.is_cpu or torch.compiler.is_compiling() or batches.item() > self.after:
                r, d = renorm_corrections(x, mean, var, self.eps)
                is_due = batches > self.after
                # Folded into the affine terms, they leave the rest to the fused kernel.
                bias = torch.where(is_due, torch.addcmul(bias, weight, d), bias)
                weight = torch.where(is_due, weight * r, weight)
        return torch.batch_norm(
            x, weight, bias, mean, var, self.training, self.momentum, self.eps, False
        )
