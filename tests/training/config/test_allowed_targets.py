import sys
import sysconfig
from pathlib import Path

import pytest
import yaml

from rbtorch.training import load_policy

DQN = "agent=dqn env=gym env.id=CartPole-v1 steps=5"
UNCHANGED = "def wrap(env):\n    return env\n"


def edit_run(lab, wrapper, import_paths=()):
    lab.train("run", DQN)
    file = Path("run/config.yaml")
    config = yaml.safe_load(file.read_text())
    config["env"]["wrappers"] = [wrapper]
    file.write_text(yaml.safe_dump(config | {"import_paths": list(import_paths)}))


@pytest.mark.parametrize(
    ("wrapper", "import_paths"),
    [
        ({"_target_": "json.loads"}, []),
        ({"_target_": "json.loads"}, [sysconfig.get_path("stdlib")]),
        ({"_target_": "rbtorch.training.config.build.Path"}, []),
        ({"_target_": "gymnasium.wrappers.TimeLimit", "steps": {"_target_": "pathlib.Path"}}, []),
    ],
)
def test_a_run_cannot_name_any_callable_it_likes(lab, wrapper, import_paths):
    edit_run(lab, wrapper, import_paths)
    with pytest.raises(
        ValueError, match="is not an agent, network, optimiser, sampler, wrapper or space"
    ):
        load_policy("run")
    with pytest.raises(
        ValueError, match="is not an agent, network, optimiser, sampler, wrapper or space"
    ):
        lab.resume("run", "steps=10")


@pytest.mark.parametrize(
    ("target", "import_paths", "message"),
    [("enclosed.wrap", ["."], "cannot import"), ("run.enclosed.wrap", [], "inside the run folder")],
)
def test_code_inside_a_run_is_not_imported(lab, target, import_paths, message):
    edit_run(lab, {"_target_": target}, import_paths)
    Path("run/enclosed.py").write_text(UNCHANGED)
    with pytest.raises((ImportError, ValueError), match=message):
        load_policy("run")
    assert not {"enclosed", "run.enclosed"} & set(sys.modules)


def test_code_inside_a_run_is_imported_when_the_user_points_at_it(lab):
    edit_run(lab, {"_target_": "pointed_at.wrap"}, ["."])
    Path("run/pointed_at.py").write_text(UNCHANGED)
    assert load_policy("run", config_dir="run").action_space.n == 2


def test_another_librarys_wrapper_is_accepted(lab):
    wrapper = "{_target_:gymnasium.wrappers.TimeLimit,max_episode_steps:3}"
    assert lab.train("run", f"{DQN} env.wrappers=[{wrapper}]")["eval_return"] == 3
