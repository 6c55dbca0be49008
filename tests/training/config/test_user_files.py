from pathlib import Path

import pytest

from rbtorch.cli import main
from rbtorch.training import load_config
from rbtorch.training.config.keys import parse_config

BODY = "log_every: 1e3\nwandb:\n  name: café\n"
HEADER = "# @package _global_\n"


def save(name, content):
    file = Path("mine", name)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content)


@pytest.mark.parametrize(
    ("group", "content"),
    [
        ("env", (HEADER + BODY).replace("\n", "\r\n").encode("utf-8-sig")),
        ("env", (HEADER + BODY).encode("utf-16")),
        ("env", f"# My notes come first.\n{HEADER}{BODY}".encode()),
        ("experiment", BODY.encode()),
    ],
    ids=["BOM and CRLF", "UTF-16", "comment above the package", "experiment with no package"],
)
def test_files_are_read_as_people_save_them(lab, group, content):
    save(f"{group}/saved.yaml", content)
    config = parse_config(load_config([f"{group}=saved", "env.id=x"], config_dir="mine"))
    assert (config.log_every, config.wandb.name) == (1000, "café")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"seed: 1\n\tsteps: 1", "is not valid YAML: "),
        (b"seed: 1\nseed: 2", "duplicate key seed"),
        (b"seed=1", "must hold lines of the form key: value"),
        (BODY.encode("cp1252"), "is not UTF-8 at line 3"),
        (b"seed: !!python/object/apply:os.getpid []", "is not valid YAML: "),
    ],
)
def test_a_bad_file_is_named_in_one_line(lab, capsys, content, message):
    save("experiment/bad.yaml", content)
    assert main(["train", "--config-dir", "mine", "experiment=bad"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert "bad.yaml" in line


def test_a_users_file_replaces_ours_of_the_same_name_except_the_primary_config(lab, caplog):
    save("sampler/uniform.yaml", b"_target_: rbtorch.samplers.Stratified")
    save("config.yaml", b"belongs_to: another program")
    assert load_config(config_dir="mine").sampler._target_ == "rbtorch.samplers.Stratified"
    assert "config.yaml is not read" in caplog.text


def test_a_users_primary_config_can_build_on_ours(lab, capsys):
    save("study.yaml", b"defaults: [config, _self_]\nseed: 7\n")
    assert main(["train", "-cd", "mine", "-cn", "study", "agent=td3", "--cfg", "job"]) == 0
    printed = capsys.readouterr().out
    assert "\nseed: 7\n" in f"\n{printed}"
    assert "rbtorch.agents.TD3" in printed
