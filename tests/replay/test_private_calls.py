"""The buffer works without each internal of Numba and torch that it uses for speed or comfort."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numba
import pytest

from rbtorch._jit import kernel

# Numba and torch keep their own internals: only rbtorch's imports of them fail.
WITHOUT_INTERNALS = """
import builtins
import numpy as np
import torch

plain_import = builtins.__import__

def public_import(name, globals=None, locals=None, fromlist=(), level=0):
    is_private = name.startswith(("numba.core", "torch")) and ("._" in name or ".core" in name)
    is_private |= name.startswith("torch") and any(each[0] == "_" for each in fromlist or ())
    if is_private and (globals or {}).get("__name__", "").startswith("rbtorch"):
        refused.add(name)
        raise ImportError(name)
    return plain_import(name, globals, locals, fromlist, level)

refused, builtins.__import__ = set(), public_import
import copy
from rbtorch import TorchReplayBuffer

buffer = TorchReplayBuffer(8, n_step=2, gamma=0.5)
for step in range(6):
    buffer.add(obs=step, next_obs=step + 1, reward=1, done=False)
batch = copy.deepcopy(buffer).get([0, 5]).to("cpu")
assert batch["reward"].tolist() == [1.5, 1] and batch["next_obs"].tolist() == [2, 6]
assert batch.steps.tolist() == [2, 1] and len(refused) == 5, refused
"""


def test_it_runs_without_their_private_modules(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", WITHOUT_INTERNALS], env=environment, check=True)
    assert list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize("hidden", ["_cache", "_load_overload"])
def test_a_kernel_runs_if_its_cache_is_laid_out_otherwise(hidden, monkeypatch):
    def njit(cache, **options):
        def compiled(function):
            dispatcher = numba.jit(**options)(function)
            parts = {} if hidden == "_cache" else {"_cache": object()}
            return SimpleNamespace(call=dispatcher, **parts)

        return compiled

    monkeypatch.setattr(numba, "njit", njit)
    assert kernel()(lambda x: 2 * x).call(2) == 4
