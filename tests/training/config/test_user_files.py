from pathlib import Path

import pytest

from rbtorch.cli import main
from rbtorch.training import load_config
from rbtorch.training.config.keys import parse_config

BODY = "log_every: 1e3\nwandb:\n  name: café\n"
HEADER = "# @package _global_\n"
BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9))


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
        ("experiment", "log_every:\xa01e3\xa0\nwandb:\u200b\n\xa0\xa0name:\tcafé\n".encode()),
        ("experiment", BODY.replace("1e3", '"1000"').encode()),
        ("experiment", BODY.replace("1e3", "01000").encode()),
    ],
    ids=[
        "BOM and CRLF",
        "UTF-16",
        "comment above the package",
        "experiment with no package",
        "odd spaces",
        "quoted number",
        "leading zero",
    ],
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
        (b"", "is empty"),
        (b"# @package _global_\n# seed: 1\n---\n", "is empty"),
        pytest.param(b"seed: " + b"[" * 3000 + b"]" * 3000, "more than 32 deep", id="deep"),
        (b"seed: &loop [*loop]", "more than 32 deep"),
        pytest.param(BOMB.encode(), "aliases repeat more than 100,000 values", id="aliases"),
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


@pytest.mark.parametrize(
    ("name", "file"), [("short", "short.yml"), ("short.yml", "short.yml"), ("loud", "loud.YAML")]
)
def test_other_endings_aliases_and_empty_sections_are_read(lab, name, file):
    save(f"experiment/{file}", b"steps: &length '77'\nlog_every: *length\nwandb:\n#  name: x\n")
    assert load_config([f"experiment={name}"], config_dir="mine").log_every == 77


def test_a_runs_own_files_have_the_same_limits(lab):
    Path("run").mkdir()
    Path("run/config.yaml").write_text(BOMB)
    with pytest.raises(ValueError, match=r"config\.yaml is not a run's config: its aliases"):
        load_config("resume=run")
    Path("run/summary.json").write_text("[" * 100_000)
    with pytest.raises(ValueError, match=r"summary\.json is damaged"):
        load_config("resume=run")
