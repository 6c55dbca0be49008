"""`advise` and its command: the promise holds on a fresh stream, for every kind of source."""

import json
import sys

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from experiments.studies.calibration import ar1, ar1_batch_worth, plain_batch_worth, replayed
from rbtorch import TorchReplayBuffer, samplers
from rbtorch.cli import main
from rbtorch.diagnostics import advise
from rbtorch.training import load_config, train

SERIES = ar1(0, 30_000)


@pytest.fixture(scope="module")
def ar1_advice():
    return advise(ar1(0, 100_000), batch_size=32)


def worth_on(stream, capacity, batch_size, sampler=None):
    buffer = TorchReplayBuffer(capacity, sampler=sampler, seed=0)
    return plain_batch_worth(stream, replayed(stream, buffer, batch_size, every=20)[1])


def command(capsys, *arguments):
    status = main(["advise", *map(str, arguments)])
    return status, *capsys.readouterr()


def test_the_advised_capacity_is_the_smallest_that_is_worth_90_percent(ar1_advice):
    smallest = next(n for n in range(4000, 7000, 10) if ar1_batch_worth(0.9, n, 32) >= 28.8)
    assert ar1_advice.capacity == approx(smallest, rel=0.1)
    assert ar1_advice.capacity_interval[0] <= smallest <= ar1_advice.capacity_interval[1]
    assert ar1_advice.effective_batch_size == approx(28.8, rel=0.002)
    assert worth_on(ar1(1, 100_000, 0.9, 4), ar1_advice.capacity, 32) == approx(28.8, rel=0.1)


def test_the_table_holds_on_a_fresh_stream(ar1_advice):
    made = {
        "uniform": samplers.Uniform(),
        "stratified": samplers.Stratified(),
        "combined": samplers.Combined(),
        "recency": samplers.Recency(half_life=250),
    }
    entries = {each["sampler"]: each for each in ar1_advice.table if each["capacity"] == 1000}
    for name, sampler in made.items():
        found = worth_on(ar1(2, 50_000, 0.9, 16), 1000, 32, sampler)
        assert entries[name]["effective_batch_size"] == approx(found, rel=0.1)
    assert entries["uniform"]["mean_age"] == approx(499.5)


def test_advice_on_pendulum_holds_on_a_fresh_stream(pendulum_observations, capsys):
    status, out, _ = command(capsys, "Pendulum-v1", "--steps=3e4", "--batch-size=8", "--json")
    advice = json.loads(out)
    assert (status, advice["status"], advice["signal"]) == (0, "ok", "obs")
    assert advice["signals"]["action"]["correlation_time"] == approx(1, abs=0.1)
    found = worth_on(pendulum_observations, advice["capacity"], 8)
    assert found == approx(advice["effective_batch_size"], rel=0.1)
    [small] = [e for e in advice["table"] if (e["capacity"], e["sampler"]) == (100, "uniform")]
    assert worth_on(pendulum_observations, 100, 8) == approx(small["effective_batch_size"], rel=0.1)


@pytest.mark.parametrize(
    ("values", "time"),
    [
        ((1000 * SERIES).astype(np.int16), 19),
        ((100 * SERIES + 500).astype(">u8", casting="unsafe"), 19),
        ((1000 * SERIES).astype(np.float16), 19),
        # The signs of Gaussians have the correlation (2 / π) arcsin ρ.
        (SERIES > 0, 1 + 4 / np.pi * np.arcsin(0.9 ** np.arange(1, 200)).sum()),
        (np.stack([SERIES, 1e6 * ar1(1, 30_000, 0.0), np.ones(30_000)], axis=1), 10),
    ],
    ids=["int16", "big-endian", "float16", "bool", "columns"],
)
def test_npy_files_of_every_kind(values, time, tmp_path):
    np.save(tmp_path / "series.npy", values)
    assert advise(tmp_path / "series.npy").correlation_time == approx(time, rel=0.15)


def test_an_npz_file_gives_a_table_and_every_series(tmp_path, capsys):
    path = tmp_path / "data.npz"
    np.savez_compressed(path, **{"[red]slow": SERIES}, fast=ar1(1, 30_000, 0.0), seed=3)
    status, out, _ = command(capsys, path)
    assert status == 0
    for words in ("Correlation time of [red]slow", "stratified", "1,000,000", "fast: correlation"):
        assert words in out
    assert advise(path, signal="fast").correlation_time == approx(1, abs=0.1)


def test_a_saved_buffer_keeps_its_environments_apart(tmp_path):
    buffer = TorchReplayBuffer(30_000, num_envs=3, sampler=samplers.Prioritized())
    buffer.extend(obs=ar1(0, 12_000, 0.9, 3), reward=np.ones((12_000, 3)))
    buffer.save(tmp_path / "buffer")
    advice = advise(tmp_path / "buffer")
    assert (advice.num_envs, advice.steps) == (3, 30_000)
    assert advice.correlation_time == approx(19, rel=0.15)
    assert advice.signals["reward"]["status"] == "constant"


def test_a_run_folder_gives_the_advice_that_the_run_stored(tmp_path, capsys):
    settings = "steps=20000 batch_size=16 agent.freeze_actor=true wandb.mode=disabled report=false"
    train(load_config(settings.split()), folder=tmp_path)
    path = tmp_path / "diagnostics.json"
    stored = json.loads(path.read_text())
    advice = advise(tmp_path)
    assert (advice.status, advice.batch_size) == ("ok", 16)
    assert advice.to_dict() == stored["advice"]
    assert advise(tmp_path, batch_size=160).capacity == approx(10 * advice.capacity, rel=0.15)

    capsys.readouterr()
    assert "Advised capacity" not in command(capsys, tmp_path)[1]
    assert command(capsys, tmp_path, "--batch-size=16")[1].startswith("Correlation time")

    stored["probes"]["obs"]["correlation"]["values"] = []
    path.write_text(json.dumps(stored))
    with pytest.raises(ValueError, match=r"diagnostics\.json is damaged"):
        advise(tmp_path)


@pytest.mark.parametrize(
    ("values", "status", "words"),
    [
        (SERIES[:50], "too_short", "50 transitions are too few"),
        (ar1(0, 3000, 0.98, 8), "too_short", "too few to tell how long"),
        (SERIES[None], "too_short", "time must be its first axis"),
        (np.ones(1000), "constant", "has not varied"),
        (SERIES.cumsum(), "drifting", "still changes"),
    ],
)
def test_data_that_cannot_tell_says_so(values, status, words, tmp_path, capsys):
    np.save(tmp_path / "series.npy", values)
    advice = json.loads(command(capsys, tmp_path / "series.npy", "--json")[1])
    assert (advice["status"], advice["capacity"], advice["table"]) == (status, None, [])
    assert advice["correlation_time"] is None
    assert words in command(capsys, tmp_path / "series.npy")[1]


@pytest.mark.parametrize("steps", [300, 400, 500, 1000])
def test_a_few_swings_of_a_pendulum_are_too_short(pendulum_observations, steps):
    for start in range(0, 8000, 1000):
        assert advise(pendulum_observations[start : start + steps]).status == "too_short"


def test_an_oscillation_is_given_by_its_period(tmp_path, capsys):
    swing = np.sin(2 * np.pi * np.arange(20_000) / 32) + 0.02 * ar1(0, 20_000, 0.0)
    np.savez(tmp_path / "data.npz", angle=swing, other=swing)
    out = command(capsys, tmp_path / "data.npz")[1]
    assert "angle oscillates with a period of about 32 steps" in out
    assert "other: oscillates with a period of 32.0" in out
    assert "0.0 steps" not in out
    assert "oscillates with a period of about 32 steps" in advise(swing[:2000]).message


@pytest.mark.parametrize("save", [np.save, np.savez])
@pytest.mark.parametrize(
    ("values", "words"),
    [
        (np.array([1.0, 2.0, np.nan]), "NaN at step 2"),
        (np.array([[1.0, -np.inf]], np.float16), "an infinite value at step 0"),
        (np.zeros(0), "empty series"),
        (np.zeros((5, 0)), "empty series"),
        (np.array([{}, 1], object), "object array"),
        (np.array(["a", "b"]), "must hold real numbers"),
        (np.array([1j]), "must hold real numbers"),
        (np.array(1.0), "a single number"),
    ],
)
def test_a_bad_series_is_refused_by_name(save, values, words, tmp_path, capsys):
    save(tmp_path / "series", values)
    status, out, error = command(capsys, *tmp_path.iterdir(), "--json")
    assert (status, out, error.count("\n")) == (1, "", 1)
    assert words in error


def test_a_bad_source_or_argument_is_named(tmp_path, capsys):
    np.save(tmp_path / "good.npy", SERIES)
    np.savez(tmp_path / "good.npz", SERIES)
    for suffix in ("npy", "npz"):
        (tmp_path / f"cut.{suffix}").write_bytes((tmp_path / f"good.{suffix}").read_bytes()[:999])
    (tmp_path / "text.dat").write_text("1,2,3\n")
    (tmp_path / "nothing.npy").touch()
    for arguments, words in [
        ([tmp_path / "cut.npy"], "truncated or damaged"),
        ([tmp_path / "cut.npz"], "truncated or damaged"),
        ([tmp_path / "text.dat"], "numpy.save"),
        ([tmp_path / "nothing.npy"], "is empty"),
        ([tmp_path / "missing.npy"], "no file or folder"),
        ([tmp_path], "has no diagnostics.json"),
        (["Pendulumm-v1"], "nor a Gymnasium id"),
        (["Pendulum-v1", "--signal=nope", "--steps=5"], "choose from obs, action, reward"),
        ([tmp_path / "good.npy", "--batch-size=0"], "batch_size must be"),
    ]:
        status, _, error = command(capsys, *arguments)
        assert status == 1
        assert words in error
    with pytest.raises(TypeError, match="not a vector"):
        advise(gym.make_vec("CartPole-v1", 2))
    with pytest.raises(ValueError, match="the buffer is empty"):
        advise(TorchReplayBuffer(5))


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (("actions", "observations", "rewards"), "observations"),
        (("a", "State", "r"), "State"),
        (("actions", "positions", "rewards"), "rewards"),
    ],
)
def test_advice_is_for_the_observations_or_else_the_slowest_signal(tmp_path, names, chosen):
    series = [ar1(seed, 20_000, phi) for seed, phi in enumerate([0, 0.8, 0.9])]
    np.savez(tmp_path / "data.npz", step=np.arange(20_000), **dict(zip(names, series, strict=True)))
    advice = advise(tmp_path / "data.npz")
    assert (advice.signal, advice.status) == (chosen, "ok")
    assert advice.capacity > 1500


def test_an_environment_in_the_current_folder_with_rewards_in_arrays(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [each for each in sys.path if each])
    (tmp_path / "advised_env.py").write_text(
        "import gymnasium as gym\n"
        "gym.register('Advised-v0', lambda: gym.wrappers.TransformReward(\n"
        "    gym.make('Pendulum-v1'), lambda reward: [reward]), disable_env_checker=True)\n"
    )
    results = [
        command(capsys, name, "--steps=300", "--json")[:2]
        for name in ("advised_env:Advised-v0", "Pendulum-v1")
    ]
    assert results[0] == results[1]
    assert results[0][0] == 0
