import shutil

import gymnasium as gym

from rbtorch.cli import main
from rbtorch.report.run_reader import Run
from rbtorch.training import train


def test_a_run_like_another_has_its_settings_and_its_code(lab, capsys):
    settings = "agent=my_dqn env=gym env.id=CartPole-v1 sampler=prioritized steps=30 warmup=20"
    lab.train("first", f"{settings} wandb.name=mine")
    like = ["train", "--like", "first"]
    assert main([*like, "seed=1", "sampler=recency", "hydra.run.dir=second"]) == 0
    first, second = Run("first").config, Run("second").config
    assert {key for key in first if first[key] != second[key]} == {"seed", "sampler", "wandb"}
    assert second["sampler"] == {"_target_": "rbtorch.samplers.Recency", "half_life": 1000}

    for wrong, words in [("agent=sac", "keeps the run's agent"), ("resume=first", "use one of")]:
        assert main([*like, wrong]) == 1
        assert words in capsys.readouterr().err


def test_a_run_like_another_starts_from_the_weights_that_it_began_with(lab):
    untrained = "agent=dqn env=gym env.id=CartPole-v1 steps=5"
    lab.train("source", f"{untrained} seed=7")
    lab.train("first", f"{untrained} init_from=source")
    shutil.rmtree("source")
    lab.train("source", f"{untrained} seed=8")
    assert main(["train", "--like", "first", "seed=1", "hydra.run.dir=second"]) == 0
    assert lab.weights("second") == lab.weights("first") != lab.weights("source")


def test_a_run_on_an_environment_from_python_needs_an_id_to_be_copied(lab, capsys):
    train(f"agent=dqn steps=5 {lab.quiet}", folder="own", env=lambda: gym.make("CartPole-v1"))
    assert main(["train", "-m", "--like", "own", "seed=0,1"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert "given from Python" in line
    assert main(["train", "--like", "own", "env.id=CartPole-v1"]) == 0
