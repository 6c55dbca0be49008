import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest

BROKEN_ENV = """\
import gymnasium as gym
from gymnasium.envs.classic_control import CartPoleEnv

class Broken(CartPoleEnv):
    def step(self, action):
        {statement}

gym.register("{name}-v0", Broken)
"""


@pytest.mark.parametrize(
    ("name", "statement", "message"),
    [
        ("lookup", "{}['goal']", "KeyError: 'goal'"),
        ("in_a_library", "gym.spaces.Box(1, 0, (1,))", "low"),
    ],
)
def test_an_error_in_the_users_code_names_their_file_and_line(
    lab, capsys, name, statement, message
):
    Path(f"{name}.py").write_text(BROKEN_ENV.format(name=name, statement=statement))
    assert lab.command(f"agent=dqn env=gym env.id={name}:{name}-v0 hydra.run.dir=run") == 1
    for line in (capsys.readouterr().err.splitlines()[-1], lab.summary("run")["error"]):
        assert message in line
        assert line.endswith(f"{name}.py, line 6, in step)")


def test_a_warning_of_gymnasiums_is_one_plain_line(lab, capsys):
    source = BROKEN_ENV.format(name="odd", statement="gym.logger.warn('odd'); return STEP")
    Path("odd.py").write_text(source.replace("STEP", "super().step(action)"))
    assert lab.command("agent=dqn env=gym env.id=odd:odd-v0 steps=2") == 0
    assert "warning: odd" in capsys.readouterr().err.splitlines()


@pytest.mark.parametrize("level", [None, logging.INFO, logging.WARNING, logging.ERROR])
def test_from_python_the_callers_logging_decides_what_shows(lab, capsys, monkeypatch, level):
    monkeypatch.setattr(logging.root, "handlers", [])
    try:
        if level:
            logging.basicConfig(level=level)
        lab.train("run", "agent=dqn warmup=20 steps=10")
    finally:
        logging.root.setLevel(logging.WARNING)
    printed, kept = capsys.readouterr().err, Path("run/train.log").read_text()
    assert printed.count("nothing will be learnt") == (level != logging.ERROR)
    assert printed.count("Training DQN") == (level == logging.INFO)
    assert kept.count("nothing will be learnt") == kept.count("Training DQN") == 1


def test_accents_work_under_an_ascii_locale(tmp_path):
    file = tmp_path / "réglages/experiment/été.yaml"
    file.parent.mkdir(parents=True)
    file.write_text("wandb: {group: Zürich}", encoding="utf-8")
    command = "-m rbtorch.cli train -cd réglages experiment=été wandb.name=café --cfg job"
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(
        [sys.executable, *command.split()],
        cwd=tmp_path,
        env={**os.environ, **ascii_only},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    assert "group: Zürich\n  name: café" in done.stdout
