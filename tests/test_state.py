import numpy as np
import pytest
import torch

from rbtorch._state import load_state, save_state


def test_a_tree_comes_back_with_its_types(tmp_path):
    plain = {"big": 2**100, 3: ("a", [None, True, float("inf")]), "a/b": {}, "a": {"b": ()}}
    arrays = {"a/b": np.arange(6).reshape(2, 3).T, "a": {"b": np.array(True)}, "": np.zeros((0, 2))}
    tensors = [torch.tensor(1.5), torch.tensor([1e30], dtype=torch.bfloat16)]
    save_state(tmp_path / "state", [plain, arrays, tensors], kind="test")
    loaded = load_state(tmp_path / "state", kind="test")
    assert loaded[0] == plain
    np.testing.assert_equal(loaded[1], arrays)
    assert (loaded[1]["a"]["b"].dtype, loaded[1][""].shape) == (bool, (0, 2))
    torch.testing.assert_close(loaded[2], tensors, rtol=0, atol=0)


def test_what_would_need_pickle_is_refused_and_the_earlier_file_stays(tmp_path):
    save_state(tmp_path / "state", 1, kind="test")
    with pytest.raises(TypeError, match="cannot save /agent/hook: function"):
        save_state(tmp_path / "state", {"agent": {"hook": lambda: 0}}, kind="test")
    assert load_state(tmp_path / "state", kind="test") == 1
