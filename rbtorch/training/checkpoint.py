"""Checkpoints that are replaced as a whole or not at all.

A checkpoint is two files. The buffer's is written first, under a new name; replacing the state
file, which gives that name's step, is the single atomic act that switches to the new checkpoint.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

from rbtorch._state import load_state, save_state
from rbtorch.replay import TorchReplayBuffer

_STATE_FILE = "state.safetensors"


def save_checkpoint(folder: Path, state: dict[str, Any], buffer: TorchReplayBuffer) -> None:
    new_buffer = buffer_file(folder, state["step"])
    in_use = new_buffer.exists()
    try:
        folder.mkdir(exist_ok=True)
        buffer.save(new_buffer)
        save_state(folder / _STATE_FILE, state, kind="checkpoint")
    except OSError as error:
        if not in_use:
            with suppress(OSError):
                new_buffer.unlink()
        raise OSError(
            f"cannot write a checkpoint to {folder}: {error.strerror or error}. "
            "Any earlier checkpoint is whole: make room, then resume"
        ) from error
    _remove_all_but(folder, new_buffer)


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The saved state, or None if no checkpoint was completed."""
    path = folder / _STATE_FILE
    return load_state(path, kind="checkpoint") if path.exists() else None


def buffer_file(folder: Path, step: int) -> Path:
    return folder / f"buffer-{step}.safetensors"


def _remove_all_but(folder: Path, current_buffer: Path) -> None:
    """Remove older buffers, and the temporary files of a save that was killed."""
    for path in [*folder.glob("*buffer-*.safetensors*"), *folder.glob(f"*{_STATE_FILE}*")]:
        if path.name not in (_STATE_FILE, current_buffer.name):
            path.unlink()
