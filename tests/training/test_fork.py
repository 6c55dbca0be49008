from pathlib import Path

import pytest

from rbtorch.training import load_config, train

RUN = "agent=my_dqn env=scaled_cartpole batch_size=8 warmup=20 log_every=20 monitor.enabled=false"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("how", ["command", "original command", "python"])
def test_resuming_into_another_folder_leaves_the_run_as_it_was(lab, how):
    lab.train("whole", f"{RUN} steps=80")
    first = lab.train("a", f"{RUN} steps=40")
    before = contents("a")
    for steps in (60, 80):  # The second time, the copy is there already.
        if how == "python":
            train(load_config(["resume=a", f"steps={steps}"]), folder="deeper/b")
        else:
            start = RUN if how == "original command" else ""
            assert lab.command(f"{start} ++resume=a steps={steps} hydra.run.dir=deeper/b") == 0
    assert contents("a") == before
    assert lab.weights("deeper/b") == lab.weights("whole")
    assert [line["step"] for line in lab.metrics("deeper/b")] == [20, 40, 60, 80]
    assert "Resuming from step 60" in Path("deeper/b/train.log").read_text()
    assert lab.summary("deeper/b")["wandb_id"] not in (None, first["wandb_id"])


def test_a_fork_that_is_refused_writes_nothing(lab, capsys):
    lab.train("a", "steps=100")
    lab.train("other", "steps=100 seed=1")
    before = contents(".")
    assert lab.command("resume=a steps=200 monitor.enabled=false hydra.run.dir=other") == 1
    assert lab.command("resume=a seed=2 hydra.run.dir=b") == 1
    assert capsys.readouterr().err.count("holds a run with other settings") == 2
    assert contents(".") == before
    assert not Path("b").exists()


def test_resume_in_a_file_continues_in_place(lab):
    from rbtorch.cli import main

    lab.train("a", "steps=100")
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/more.yaml").write_text("resume: a\nsteps: 200\nmonitor: {enabled: no}")
    assert main(["train", "-cd", "mine", "experiment=more", *lab.quiet.split()]) == 0
    assert lab.summary("a")["steps"] == 200
    assert not Path("outputs").exists()
