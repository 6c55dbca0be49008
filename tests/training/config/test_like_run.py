from rbtorch.cli import main
from rbtorch.report.run_reader import Run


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
