"""The runs that a release recorded act and learn as they did then, up to rounding."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from torch.testing import assert_close

from rbtorch.cli import main
from rbtorch.report import load_results
from rbtorch.training import load_config, load_policy, train
from tests.release import runs

ARCHIVES = sorted((Path(__file__).parents[1] / "fixtures").glob("*/runs.zip"))


@pytest.fixture(autouse=True)
def unpacked(lab):
    for archive in ARCHIVES:
        shutil.unpack_archive(archive)


def assert_same_weights(run, file):
    """`file` is a release's, so it is read as a run's weights are."""
    ours = load_policy(run, config_dir=runs.CODE).state_dict()
    shutil.copy(file, Path(run, "weights.safetensors"))
    assert_close(ours, load_policy(run, config_dir=runs.CODE).state_dict(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", [*runs.RUNS, *runs.VARIANTS, "packed/1", *runs.LATEST])
def test_a_stored_policy_acts_as_it_did_and_its_checkpoint_resumes(name):
    then = np.load(f"{name}/actions.npz")
    np.testing.assert_allclose(runs.actions(name), then["last"], atol=1e-5)
    np.testing.assert_allclose(runs.actions(name, best=True), then["best"], atol=1e-5)
    train(load_config([f"resume={name}", f"steps={runs.LATER}"], config_dir=runs.CODE))
    assert_same_weights(name, f"{name}/later.safetensors")


@pytest.mark.parametrize("name", runs.VARIANTS)
@pytest.mark.parametrize("pack", [1, 2])
def test_an_agent_written_for_the_release_learns_what_it_learnt_then(name, pack, lab):
    summary = train(runs.config(f"{runs.VARIANTS[name]} pack={pack}"), folder="new")
    assert summary["eval_returns"] == pytest.approx(lab.summary(name)["eval_returns"], rel=1e-3)
    assert_same_weights("new", f"{name}/weights.safetensors")


def test_a_new_run_starts_from_stored_weights():
    overrides = f"{runs.RUNS['wide_twins']} init_from=wide_twins/weights.safetensors agent.lr=0"
    train(runs.config(overrides), folder="new")
    np.testing.assert_allclose(runs.actions("new"), runs.actions("wide_twins"), atol=1e-5)


def test_a_packed_sweep_goes_on():
    assert main(["train", *runs.PACKED.split(), f"steps={runs.LATER}"]) == 0
    assert_same_weights("packed/1", "packed/1/later.safetensors")


def test_a_comparison_is_read_and_runs_no_job_again():
    before = {path: path.stat().st_mtime_ns for path in Path("compared").glob("*/weights*")}
    assert main(["compare", *runs.COMPARED.split()]) == 0
    assert {path: path.stat().st_mtime_ns for path in Path("compared").glob("*/weights*")} == before
    assert len(load_results("compared")[0]) == len(before) > 0
