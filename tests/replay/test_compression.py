"""How much `compress` saves. The model in test_model.py covers that it loses nothing."""

import tracemalloc

import numpy as np
import pytest
import torch

from rbtorch import TorchReplayBuffer
from rbtorch._state import load_state, save_state
from rbtorch.replay.storage import compression


def game(steps, seed=0):
    """A sprite that crosses a background of noise, which changes now and then."""
    backgrounds = np.random.default_rng(seed).integers(256, size=(1 + steps // 100, 64, 64))
    frames = backgrounds.astype(np.uint8)[np.arange(steps + 1) // 100]
    frames[np.arange(steps + 1), np.arange(steps + 1) % 64, :8] = 0
    return {"obs": frames[:-1], "next_obs": frames[1:]}


def filled(fields, **options):
    buffer = TorchReplayBuffer(len(next(iter(fields.values()))), **options)
    buffer.extend(**fields)
    return buffer


@pytest.mark.parametrize("deduplicate", [False, True])
def test_frames_and_their_file_shrink_tenfold(deduplicate, tmp_path):
    sizes, fields = [], game(400)
    for compress in (False, True):
        buffer = filled(fields, deduplicate=deduplicate, compress=compress)
        buffer.save(tmp_path / "buffer")
        sizes.append(np.array([buffer.nbytes, (tmp_path / "buffer").stat().st_size]))
    assert (sizes[1] < sizes[0] / 10).all()
    for compress in (None, False):
        loaded = TorchReplayBuffer.load(tmp_path / "buffer", compress=compress)
        assert loaded.compress == (compress is None)
        assert np.array_equal(loaded.get(range(400))["next_obs"], fields["next_obs"])


def test_padding_costs_little():
    rng = np.random.default_rng(0)
    tokens = rng.integers(50_000, size=(200, 2048)) * (
        np.arange(2048) < rng.integers(200, size=(200, 1))
    )
    buffer = filled({"tokens": tokens}, compress=True)
    assert buffer.nbytes < 8 * np.count_nonzero(tokens)
    assert np.array_equal(buffer.get(range(200))["tokens"], tokens)


def test_noise_costs_at_most_a_twentieth_more():
    noise = {"obs": np.random.default_rng(0).integers(256, size=(100, 1024), dtype=np.uint8)}
    assert filled(noise, compress=True).nbytes <= 1.05 * filled(noise).nbytes


def test_memory_is_what_nbytes_says_and_stays_flat_over_many_laps():
    buffer, used = filled(game(300), deduplicate=True, compress=True), []
    tracemalloc.start()
    try:
        for lap in range(8):
            buffer.extend(**game(300, lap))
            used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert used[-1] < 1.1 * used[2] and used[-1] < 1.3 * buffer.nbytes


def test_a_long_list_of_whole_numbers_turns_to_floats():
    buffer = TorchReplayBuffer(4, compress=True)
    buffer.add(x=[3] * 200), buffer.add(x=[0.5] * 200)
    assert torch.equal(buffer.get([0, 1])["x"], torch.tensor([[3], [0.5]]).expand(2, 200))


def test_data_that_will_not_fit_gives_a_warning_early(monkeypatch):
    monkeypatch.setattr(compression, "free_memory", lambda: (10**7, "here"))
    buffer = TorchReplayBuffer(100_000, compress=True)
    with pytest.warns(UserWarning, match="values of 1,024 bytes to 1,024"):
        buffer.extend(x=np.random.default_rng(0).integers(256, size=(5000, 1024), dtype=np.uint8))


def test_a_value_that_does_not_decompress_names_the_file(tmp_path):
    filled(game(20), compress=True).save(tmp_path / "buffer")
    state = load_state(tmp_path / "buffer", kind="buffer")
    state["rows"]["columns"][0]["ends"][5] += 1
    save_state(tmp_path / "changed", state, kind="buffer")
    with pytest.raises(ValueError, match=r"changed.*a compressed value is damaged"):
        TorchReplayBuffer.load(tmp_path / "changed")


@pytest.mark.parametrize("place", [{"memmap_dir": "rows"}, {"storage_device": "meta"}])
def test_it_keeps_values_in_ram(place):
    with pytest.raises(ValueError, match="keeps values of varying size in RAM"):
        TorchReplayBuffer(4, compress=True, **place)
