"""What goes in comes out, and what cannot is refused with the buffer unchanged."""

import itertools
import sys

import numpy as np
import pytest
import torch

from rbtorch import TorchReplayBuffer, samplers

pytestmark = pytest.mark.usefixtures("any_path")


def everything(buffer):
    return buffer.get(range(buffer.written - len(buffer), buffer.written))


def test_takes_tensors_arrays_lists_and_scalars():
    buffer = TorchReplayBuffer(4)
    buffer.add(obs=np.array([1, 2], np.float32), action=1, reward=0.5, done=False)
    buffer.add(obs=torch.tensor([3.0, 4.0]), action=torch.tensor(2), reward=np.float64(1), done=1)
    buffer.add(done=np.False_, reward=torch.tensor(2.0), action=np.int32(3), obs=[5, 6])
    batch = everything(buffer)
    assert {name: (value.tolist(), value.dtype) for name, value in batch.items()} == {
        "obs": ([[1, 2], [3, 4], [5, 6]], torch.float32),
        "action": ([1, 2, 3], torch.int64),
        "reward": ([0.5, 1, 2], torch.float32),
        "done": ([False, True, False], torch.bool),
    }


@pytest.mark.parametrize("shape", [(), (0,), (3,), (2, 400)])
@pytest.mark.parametrize(
    "dtype", ["bool", "uint8", "int8", "int16", "int32", "int64", "float16", "float32", "float64"]
)
def test_keeps_each_dtype_and_shape_beside_other_fields(dtype, shape):
    values = np.random.default_rng(0).integers(0, 100, (5, *shape)).astype(dtype)
    buffer = TorchReplayBuffer(3)
    for step, value in enumerate(values):
        buffer.add(flag=step % 2 == 0, value=value, wide=np.float64(step))
    batch = everything(buffer)
    np.testing.assert_array_equal(batch["value"].numpy(), values[2:], strict=True)
    assert (batch["flag"].tolist(), batch["wide"].tolist()) == ([True, False, True], [2, 3, 4])
    assert batch["value"].is_contiguous()


def test_keeps_a_dict_inside_a_tuple():
    buffer = TorchReplayBuffer(2)
    for step in range(2):
        buffer.add(obs=(np.full(2, step / 3), {"image": np.full((2, 2), step, np.uint8), "n": 7}))
    box, inner = everything(buffer)["obs"]
    assert (box.dtype, box.tolist()) == (torch.float64, [[0, 0], [1 / 3, 1 / 3]])
    assert (inner["image"].dtype, inner["image"].sum().item()) == (torch.uint8, 4)
    assert inner["n"].tolist() == [7, 7]


def test_dtypes_choose_what_is_stored():
    dtypes = {"obs/image": np.uint8, "hidden": torch.bfloat16, "reward": "float64"}
    buffer = TorchReplayBuffer(2, dtypes=dtypes)
    for _ in range(2):
        buffer.add(obs={"image": np.array([3, 255])}, hidden=torch.tensor([1.5, 1e30]), reward=0.1)
    batch = everything(buffer)
    assert batch["obs"]["image"].dtype == torch.uint8
    assert torch.equal(batch["hidden"][1], torch.tensor([1.5, 1e30], dtype=torch.bfloat16))
    assert batch["reward"].tolist() == [0.1, 0.1]


@pytest.mark.parametrize("name", ["reward", "cost"])
def test_a_field_that_starts_at_zero_takes_fractions_later(name):
    buffer = TorchReplayBuffer(4)
    for step, value in enumerate([0, 3, 0.5, 0.25]):
        buffer.add(**{name: value}, step=step)
    batch = everything(buffer)
    assert (batch[name].tolist(), batch["step"].tolist()) == ([0, 3, 0.5, 0.25], [0, 1, 2, 3])


@pytest.mark.parametrize("width", [3, 300])
def test_a_list_of_zeros_takes_fractions_later(width):
    buffer = TorchReplayBuffer(3)
    for step, value in enumerate([0, 3, 0.5, 0.25]):
        buffer.add(goal=[value] * width, step=step)
    batch = everything(buffer)
    assert batch["goal"].tolist() == [[3] * width, [0.5] * width, [0.25] * width]
    assert batch["step"].tolist() == [1, 2, 3]


def test_large_whole_numbers_survive_the_change_to_fractions():
    buffer = TorchReplayBuffer(2)
    buffer.add(count=2**40 + 1)
    buffer.add(count=0.5)
    assert everything(buffer)["count"].tolist() == [2**40 + 1, 0.5]


def test_inputs_are_copied_and_detached():
    buffer = TorchReplayBuffer(3)
    obs, value = np.zeros((2, 3), np.float32).T, torch.ones(2, requires_grad=True)
    for _ in range(3):
        buffer.add(obs=obs, value=value * 2)
        obs[0] += 1
    batch = everything(buffer)
    assert batch["obs"][:, :, 0].tolist() == [[0, 0, 0], [1, 0, 0], [2, 0, 0]]
    assert not batch["value"].requires_grad


@pytest.mark.parametrize("width", [2, 5000])
def test_no_part_of_a_batch_changes_while_anything_holds_it(width):
    buffer = TorchReplayBuffer(4, seed=0)
    holders = [lambda obs: obs, lambda obs: obs[1:], lambda obs: obs.numpy(), torch.Tensor.detach]
    held = []
    for step in range(24):
        buffer.extend(obs=np.full((4, width), step, np.uint8))
        obs = buffer.sample(3)["obs"]
        if step % 3 == 0:
            held.append((step, holders[step % 4](obs)))
    assert all((obs == step).all() for step, obs in held)


def test_changing_a_batch_changes_nothing_else():
    buffer = TorchReplayBuffer(2)
    buffer.extend(small=np.ones(2), large=np.ones((2, 500)), other=np.ones(2))
    batch = everything(buffer)
    batch["small"].zero_(), batch["large"].zero_(), batch.ids.zero_()
    assert batch["other"].all()
    assert batch.ages.tolist() == [1, 0]
    assert all(value.all() for value in everything(buffer).values())


GOOD = {
    "level": np.uint8(7),
    "obs": np.ones(3, np.float32),
    "image": np.ones(600, np.uint8),
    "done": False,
    "reward": 1.0,
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level": 0.7}, "'level' is stored as uint8, which cannot hold 0.7"),
        ({"level": 300}, "'level' is stored as uint8, which cannot hold 300"),
        ({"level": -1}, "'level' is stored as uint8, which cannot hold -1"),
        ({"level": float("nan")}, "'level' is stored as uint8, which cannot hold nan"),
        ({"image": np.full(600, 0.7)}, "'image' is stored as uint8"),
        ({"image": np.ones(1, np.uint8)}, r"'image' has shape \(1,\)"),
        ({"done": 2}, "'done' is stored as bool"),
        ({"reward": 1e300}, "'reward' is stored as float32"),
        ({"obs": [np.inf, 1, -1e300]}, "'obs' is stored as float32, which cannot hold -1e"),
        ({"obs": np.ones(4, np.float32)}, r"'obs' has shape \(4,\), but \(3,\)"),
        ({"obs": np.ones((1, 3), np.float32)}, r"'obs' has shape \(1, 3\)"),
        ({"obs": 1.0}, r"'obs' has shape \(\)"),
        ({"obs": [[1], [1, 2]]}, "'obs' is not one array"),
        ({"reward": "high"}, "'reward' must hold real numbers"),
        ({"reward": None}, "'reward' must hold real numbers"),
        ({"extra": 1}, "unknown field 'extra'"),
        ({"reward": ...}, "missing field 'reward'"),
        ({"reward": ..., "rewrad": 1.0}, "unknown field 'rewrad', missing field 'reward'"),
    ],
)
def test_a_bad_row_is_refused_by_name_and_overwrites_nothing(change, message):
    buffer = TorchReplayBuffer(1)
    buffer.add(**GOOD)
    row = {name: 0 * value for name, value in GOOD.items()} | change
    with pytest.raises((ValueError, TypeError), match=message):
        buffer.add(**{name: value for name, value in row.items() if value is not ...})
    assert buffer.written == 1
    for name, value in everything(buffer).items():
        np.testing.assert_array_equal(value[0], GOOD[name])


def test_a_refused_first_row_teaches_the_buffer_nothing():
    buffer = TorchReplayBuffer(4, n_step=2)
    with pytest.raises(ValueError, match="n_step needs the fields"):
        buffer.add(obs=1.0)
    buffer.add(obs=[1.0, 2.0], next_obs=[0, 0], reward=1, terminated=True)
    assert buffer.sample(1)["obs"].tolist() == [[1, 2]]


def test_extend_needs_one_time_axis_on_every_field():
    buffer = TorchReplayBuffer(8)
    with pytest.raises(ValueError, match="'obs' has no time axis"):
        buffer.extend(obs=1.0)
    with pytest.raises(ValueError, match=r"'reward' has shape \(2,\)"):
        buffer.extend(obs=np.zeros((3, 2)), reward=np.zeros(2))
    buffer.extend(obs=np.zeros((0, 2)))
    assert len(buffer) == 0


def test_a_vector_of_one_environment_has_its_axis_taken_off():
    buffer = TorchReplayBuffer(8, num_envs=1)
    for _ in range(2):
        buffer.add(obs=np.zeros((1, 4), np.float32), reward=np.zeros(1), env_mask=[True])
    assert [value.shape for value in buffer.sample(2).values()] == [(2, 4), (2,)]


def test_a_batch_keeps_its_attributes_whatever_becomes_of_its_fields():
    buffer = TorchReplayBuffer(2)
    buffer.add(info={}, x=1.0)
    batch = buffer.sample(1)
    batch.clear()
    assert (batch.ids.tolist(), batch.weights.tolist()) == ([0], [1])


def test_next_obs_takes_the_dtype_chosen_for_obs():
    buffer = TorchReplayBuffer(2, dtypes={"obs": torch.bfloat16}, deduplicate=True)
    buffer.add(obs=1.0, next_obs=2.0)
    assert buffer.sample(1)["next_obs"].dtype == torch.bfloat16
    with pytest.raises(ValueError, match="'obs' is stored as bfloat16, which cannot hold 1e"):
        buffer.add(obs=1e39, next_obs=2.0)


@pytest.mark.parametrize("options", [{}, {"num_envs": 2}, {"deduplicate": True}])
def test_an_interrupt_at_any_point_of_a_write_leaves_whole_rows(options):
    lead = (2,) if "num_envs" in options else ()

    def add(step):
        image = np.full((*lead, 600), step, np.uint8)
        buffer.add(
            obs=image,
            next_obs=torch.from_numpy(image + 1) if step == 6 else image + 1,
            time=np.full(lead, step)[()],
            done=image[..., 0] < 0,
        )

    def interrupt_after(calls):
        def on_event(frame, event, arg):
            if event in ("call", "c_return") and next(counter) == calls:
                raise KeyboardInterrupt

        counter = itertools.count()
        return on_event

    # The torch path makes hundreds of calls.
    for calls in itertools.count(step=1 if TorchReplayBuffer(1).place.is_host else 7):
        buffer = TorchReplayBuffer(4, **options)
        for step in range(6):
            add(step)
        try:
            sys.setprofile(interrupt_after(calls))
            add(6)
        except KeyboardInterrupt:
            interrupted = True
        else:
            interrupted = False
        finally:
            sys.setprofile(None)
        for _ in range(3):
            batch = everything(buffer)
            assert torch.equal(batch["time"], batch.ids // buffer.num_envs)
            assert (batch["obs"] == batch["time"][:, None]).all()
            assert (batch["next_obs"] == batch["obs"] + 1).all()
            assert (buffer.sample_sequences(4, 2)["time"].diff() == 1).all()
            add(buffer.written // buffer.num_envs)
        if not interrupted:
            break
    assert calls > 10


@pytest.mark.parametrize("options", [{}, {"deduplicate": True}])
def test_large_steps_and_batches_keep_every_value(options):
    buffer, rng = TorchReplayBuffer(2500, num_envs=1000, **options), np.random.default_rng(0)
    kept = []
    for _ in range(5):
        obs, real = rng.random((1000, 18), np.float32)[:, ::2], rng.random(1000) < 0.9
        fields = {"reward": obs[:, 0], "done": obs[:, 1] > 0.5, "env": np.arange(1000)}
        buffer.add(obs=torch.from_numpy(obs), next_obs=-obs, **fields, env_mask=real)
        kept.append(obs[real])
    batch = buffer.sample(2000)
    assert np.array_equal(batch["obs"], np.concatenate(kept)[batch.ids])
    assert torch.equal(batch["next_obs"], -batch["obs"])
    assert torch.equal(batch["reward"], batch["obs"][:, 0])
    assert torch.equal(batch["done"], batch["obs"][:, 1] > 0.5)
    with pytest.warns(UserWarning, match="cannot show where episodes end"):
        assert not buffer.sample_sequences(50, 2)["env"].diff().any()


def test_vector_rows_need_an_environment_axis_and_a_boolean_mask():
    buffer = TorchReplayBuffer(8, num_envs=2)
    with pytest.raises(ValueError, match=r"'obs' has shape \(3,\)"):
        buffer.add(obs=np.zeros(3))
    with pytest.raises(ValueError, match="env_mask must be booleans"):
        buffer.add(obs=np.zeros(2), env_mask=[0, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capacity": 0}, "capacity"),
        ({"capacity": 2.5}, "capacity"),
        ({"num_envs": 9}, "cannot hold one step"),
        ({"n_step": 0}, "n_step"),
        ({"gamma": 1.5}, "gamma"),
        ({"seed": -1}, "seed"),
        ({"frame_stack": 4}, "needs deduplicate=True"),
        ({"sampler": samplers.Uniform}, "sampler must be a Sampler"),
        ({"device": "tpu"}, "'tpu' cannot be used"),
        ({"dtypes": {"obs": torch.complex64}}, "complex64"),
        ({"memmap_dir": "rows", "storage_device": "meta"}, "keeps rows on disk"),
    ],
)
def test_what_cannot_work_is_refused_at_construction(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TorchReplayBuffer(**{"capacity": 8} | options)


def test_bad_reads_name_their_cause():
    buffer = TorchReplayBuffer(2)
    for read in (buffer.sample, buffer.get, lambda size: buffer.sample_sequences(size, 1)):
        with pytest.raises(ValueError, match="the buffer is empty"):
            read(1)
    buffer.extend(obs=[1, 2, 3])
    with pytest.raises(ValueError, match="batch_size"):
        buffer.sample(0)
    with pytest.raises(IndexError, match="row 0 is not stored"):
        buffer.get([0])
    with pytest.raises(TypeError, match="need a Prioritized sampler"):
        buffer.update_priorities([2], [1.0])


def test_batches_arrive_on_the_chosen_device():
    buffer = TorchReplayBuffer(4, device="meta", storage_device="cpu", n_step=2)
    buffer.extend(obs={"x": np.zeros((3, 2))}, next_obs=[1] * 3, reward=[1] * 3, done=[False] * 3)
    batch = buffer.sample(2)
    tensors = [batch["obs"]["x"], batch["reward"], batch["discount"], batch.ids, batch.weights]
    assert {tensor.device.type for tensor in tensors} == {"meta"}


def test_the_default_samplers_short_cut_draws_what_its_draw_does():
    class Plain(samplers.Uniform):
        pass

    buffers = [TorchReplayBuffer(9, sampler=each(), seed=0) for each in (samplers.Uniform, Plain)]
    for step in range(20):
        for buffer in buffers:
            buffer.add(x=step)
        assert torch.equal(*(buffer.sample(4).ids for buffer in buffers))


def test_the_seed_alone_decides_the_batches():
    def drawn(seed, global_seed):
        torch.manual_seed(global_seed), np.random.seed(global_seed)
        buffer = TorchReplayBuffer(1000, seed=seed)
        buffer.extend(x=np.arange(1000))
        return buffer.sample(8).ids.tolist()

    assert drawn(0, 1) == drawn(0, 2) != drawn(1, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reward": np.array([0, 1e39])}, "'reward' is stored as float32, which cannot hold"),
        ({"reward": np.zeros(3)}, r"'reward' has shape \(3,\)"),
        ({"obs": {"x": np.full(2, 0.5)}}, "'obs/x' is stored as uint8"),
        ({"obs": {"y": np.zeros(2, np.uint8)}}, "unknown field 'obs/y'"),
        ({"obs": np.zeros(1)}, "'obs' must be a dict"),
        ({"env_mask": np.ones(2, np.uint8)}, "env_mask must be booleans"),
    ],
)
def test_a_bad_step_of_a_vector_environment_overwrites_nothing(change, message):
    buffer = TorchReplayBuffer(2, num_envs=2)
    step = {"obs": {"x": np.array([1, 0, 2], np.uint8)[::2]}, "reward": np.array([0.5, np.inf])}
    buffer.add(**step), buffer.add(**step)
    with pytest.raises(ValueError, match=message):
        buffer.add(**step | change)
    batch = buffer.get([2, 3])
    assert (batch["obs"]["x"].tolist(), batch["reward"].tolist()) == ([1, 2], [0.5, np.inf])


def test_any_text_can_name_a_field():
    buffer, name = TorchReplayBuffer(2), "a'\"]\n b"
    for step in range(2):
        buffer.add(**{name: {name: step, 3: np.bool_(step)}})
    assert [each.tolist() for each in everything(buffer)[name].values()] == [[0, 1], [False, True]]
