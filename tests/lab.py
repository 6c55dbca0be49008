"""The `lab` fixture: small runs through the real entry points."""

import json
import multiprocessing
import os
import struct
import sys
import time
from pathlib import Path

import pytest
from safetensors.torch import load_file

from rbtorch.cli import main
from rbtorch.training import load_config, train

USER_CODE = Path(__file__).parent / "user_code"
QUIET = "wandb.mode=disabled report=false eval.every=0 eval.episodes=1 eval.max_steps=500"


class Lab:
    """Small runs in a temporary folder. Overrides are given as one string."""

    user_code = USER_CODE
    quiet = QUIET

    def config(self, overrides):
        quiet = "" if overrides.startswith("resume=") else f"{QUIET} monitor.enabled=false"
        return load_config(f"{quiet} {overrides}".split(), config_dir=USER_CODE)

    def train(self, folder, overrides):
        return train(self.config(overrides), folder=folder)

    def resume(self, folder, overrides=""):
        """With no --config-dir: the run must know where its own code is."""
        return train(load_config([f"resume={folder}", *overrides.split()]))

    def command(self, overrides):
        return main(["train", "--config-dir", str(USER_CODE), *f"{QUIET} {overrides}".split()])

    def weights(self, folder):
        """As bytes, so that == means bit for bit."""
        tensors = load_file(Path(folder, "weights.safetensors"))
        assert tensors
        return {name: tensor.numpy().tobytes() for name, tensor in tensors.items()}

    def summary(self, folder):
        return json.loads(Path(folder, "summary.json").read_text())

    def metrics(self, folder):
        return [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()]

    def in_child(self, function):
        """Call `function` in a forked process, which skips the imports, and give its exit code."""
        child = multiprocessing.get_context("fork").Process(target=function)
        child.start()
        child.join(120)
        child.kill()
        return child.exitcode

    def wandb_records(self, path):
        """W&B's service may still be writing when `finish` returns. A killed run has no exit."""
        for _ in range(100):
            records = self._read_wandb_file(path)
            if any(record.HasField("exit") for record in records):
                break
            time.sleep(0.05)
        return records

    def _read_wandb_file(self, path):
        """The protobuf records of a .wandb file, which is a LevelDB log in blocks of 32 KiB."""
        from wandb.proto.wandb_internal_pb2 import Record

        data, position, pending, records = Path(path).read_bytes(), 7, b"", []
        while position + 7 <= len(data):
            if (room := -position % 32768) < 7:
                position += room
            _, length, kind = struct.unpack_from("<IHB", data, position)
            pending += data[position + 7 : position + 7 + length]
            position += 7 + length
            if kind in (1, 4):  # A whole record, or the last piece of one.
                records.append(Record.FromString(pending))
                pending = b""
        return records

    def wandb_history(self, path):
        return [
            {
                item.key or ".".join(item.nested_key): json.loads(item.value_json)
                for item in record.history.item
            }
            for record in self.wandb_records(path)
            if record.HasField("history")
        ]


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    return Lab()


@pytest.fixture
def signal_at(monkeypatch):
    """Make this process send itself a signal in the middle of training, once past a step."""
    from rbtorch.training.loop import Group

    advance = Group.advance

    def arm(step, number):
        def advance_then_signal(group, untils, should_stop):
            [trainer], [until] = group._runs, untils
            before = trainer.step
            advance(group, [min(until, step) if before < step else until], should_stop)
            if before < step <= trainer.step:
                os.kill(os.getpid(), number)

        monkeypatch.setattr(Group, "advance", advance_then_signal)

    return arm
