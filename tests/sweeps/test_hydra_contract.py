"""What a plain Hydra app would do."""

from pathlib import Path

import pytest
from hydra.experimental.callback import Callback
from omegaconf import OmegaConf

from rbtorch.sweeps.dispatch import compose_sweep
from rbtorch.sweeps.jobs import JobMaker
from rbtorch.training.config.hydra_app import open_app

CARELESS = "agent=careless env=gym env.id=CartPole-v1 steps=20 monitor.enabled=false"


@pytest.fixture
def endings(monkeypatch):
    """Each job's status and result, as a callback sees them."""
    seen = []

    def record(_, config, job_return, **__):
        seen.append((job_return.status.name, job_return._return_value))

    monkeypatch.setattr(Callback, "on_job_end", record)
    return seen


CALLBACK = "+hydra.callbacks.mine._target_=hydra.experimental.callback.Callback"


def test_a_callback_sees_each_jobs_score_or_failure(lab, endings):
    assert lab.command(f"-m {CARELESS} agent.fail_at=5,99 {CALLBACK} hydra.sweep.dir=sweep") == 1
    (status, error), second = endings
    assert (status, repr(error)) == ("FAILED", "RuntimeError('my agent broke')")
    assert second == ("COMPLETED", lab.summary("sweep/1")["eval_return"])


def test_a_callback_sees_a_single_run_fail_and_a_resumed_one_too(lab, endings):
    assert lab.command(f"{CARELESS} agent.fail_at=5 {CALLBACK} hydra.run.dir=run") == 1
    assert lab.command(f"+resume=run {CALLBACK}") == 1
    assert [(status, str(error)) for status, error in endings] == [("FAILED", "my agent broke")] * 2


def test_folders_can_be_named_by_the_jobs_id(lab):
    sweep = "-m batch_size=1,2 steps=100 monitor.enabled=false seed=${hydra:job.id}"
    sweep += " hydra.sweep.dir=sweep hydra.sweep.subdir=job${hydra.job.id}"
    assert lab.command(sweep) == 0
    weights = lab.weights("sweep/job1")
    Path("sweep/job1").rename("aside")
    assert lab.command(sweep) == 0
    assert lab.weights("sweep/job1") == weights


def test_jobs_that_differ_in_their_seed_get_the_configs_that_hydra_would_compose():
    grid = [
        ["seed=0", "agent=dqn", "wandb.name=run${seed}"],
        ["seed=11", "agent=dqn", "wandb.name=run${seed}"],
        ["seed=2", "agent=sac", "++seed=7"],
        ["seed=3", "agent=sac", "++seed=7"],
    ]
    with open_app() as app:
        master = compose_sweep(app, ["seed=0,1"])
        folder_named_by_the_time = master.hydra.run.dir
        maker = JobMaker(app, master)
        for number, overrides in enumerate(grid):
            cfg, hydras = maker.compose(overrides, number), app.compose_job(master, overrides)
            hydras.hydra.job.num, hydras.hydra.job.id = number, str(number)
            assert OmegaConf.to_container(cfg) == OmegaConf.to_container(hydras)
            assert cfg.hydra.run.dir == folder_named_by_the_time
