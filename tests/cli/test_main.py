import subprocess
import sys

import pytest
import yaml

from rbtorch.cli import main


def test_help_lists_commands_and_choices_without_loading_anything_heavy(tmp_path):
    script = """
import sys
from contextlib import suppress
from rbtorch.cli import main
for command in ([], ["train"], ["evaluate"], ["report"], ["advise"]):
    with suppress(SystemExit):
        main([*command, "--help"])
assert not {"torch", "numpy", "hydra", "wandb", "matplotlib"} & set(sys.modules)
assert main(["train", "batch_size=0"]) == 1
assert "torch" not in sys.modules
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for word in ("usage: rbtorch advise", "dqn_cartpole", "river_swim", "resume=RUN", "--episodes"):
        assert word in done.stdout


def test_cfg_prints_the_config_with_overrides_on_either_side_of_it(capsys):
    assert main(["train", "agent=dqn", "--cfg", "job", "seed=3"]) == 0
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["agent"]["_target_"], config["seed"]) == ("rbtorch.agents.DQN", 3)
    assert "hydra" not in config


@pytest.mark.parametrize("command", ["evaluate", "report"])
def test_a_folder_that_is_no_run_gives_one_line(command, tmp_path, capsys):
    assert main([command, str(tmp_path)]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert str(tmp_path) in line


def test_the_traceback_is_there_on_request(tmp_path, monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(ValueError, match="not a run folder"):
        main(["evaluate", str(tmp_path)])
