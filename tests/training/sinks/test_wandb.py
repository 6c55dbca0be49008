"""The real W&B client: offline, or against a stand-in server on the loopback address."""

import gzip
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
import wandb

DQN = "agent=dqn env=gym env.id=CartPole-v1 batch_size=8 warmup=180 log_every=4"


@pytest.fixture(autouse=True)
def fresh_wandb(tmp_path, monkeypatch):
    """No credentials of whoever runs the tests, and no session left from another test."""
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    for name in ("HOME", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    # System statistics include asking a cloud's metadata address.
    monkeypatch.setenv("WANDB__DISABLE_STATS", "true")
    with socket.socket() as reserved:  # Bound and never listening, so it refuses connections.
        reserved.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{reserved.getsockname()[1]}")
        wandb.teardown()
        yield
        wandb.teardown()


def wandb_files(folder):
    return sorted(Path(folder).glob("wandb/offline-run-*/*.wandb"))


def record(lab, path, kind):
    return next(getattr(each, kind) for each in lab.wandb_records(path) if each.HasField(kind))


def test_a_sweep_leaves_four_runs_in_one_group_with_their_correlation_metrics(lab):
    frozen = "agent.freeze_actor=true steps=60000 log_every=30000 checkpoint_every=0"
    assert lab.command(f"-m buffer.capacity=100,1000 seed=0,1 {frozen} wandb.mode=offline") == 0
    [sweep] = Path("multirun").iterdir()
    runs, sizes = [], []
    for job in "0123":
        [path] = wandb_files(sweep / job)
        runs.append(record(lab, path, "run"))
        *_, scalars, charts = lab.wandb_history(path)
        assert scalars.items() >= lab.metrics(sweep / job)[-1].items()
        sizes.append(scalars["replay/obs/effective_batch_size"])
        predicted = scalars["replay/obs/predicted_effective_batch_size"]
        assert sizes[-1] == pytest.approx(predicted, rel=0.1)
        assert 0 < scalars["replay/obs/batch_autocorrelation"] < 1
        table_path = charts["replay/obs/autocorrelation_table.path"]
        table = json.loads((path.parent / "files" / table_path).read_text())
        assert {"measured", "predicted"} <= {cell for row in table["data"] for cell in row}
        packages = (path.parent / "files" / "requirements.txt").read_text().splitlines()
        assert f"wandb=={wandb.__version__}" in packages
    assert max(sizes[:2]) < min(sizes[2:])
    assert len({run.run_id for run in runs}) == 4
    assert {run.run_group for run in runs} == {sweep.name}
    assert [run.display_name for run in runs] == [
        f"buffer.capacity={capacity} seed={seed}" for capacity in (100, 1000) for seed in (0, 1)
    ]
    config = {item.key: json.loads(item.value_json) for item in runs[0].config.update}
    assert config["buffer"]["capacity"] == 100
    assert config["agent"]["critic_step"]["_target_"] == "rbtorch.agents.StepSize"


def test_a_job_that_raises_is_shown_at_once_and_every_run_is_closed(lab, capsys):
    careless = "agent=careless env=gym env.id=CartPole-v1 steps=20 monitor.enabled=false"
    sweep = f"-m {careless} agent.fail_at=99,5,98 wandb.mode=offline hydra.sweep.dir=sweep"
    assert lab.command(sweep) == 1
    printed = capsys.readouterr().err
    assert printed.index("my agent broke") < printed.index("[agent.fail_at=98]")
    exits = [record(lab, *wandb_files(f"sweep/{job}"), "exit").exit_code for job in "012"]
    assert exits == [0, 1, 0]


def test_without_credentials_the_run_is_offline_and_says_how_to_sync(lab, capsys):
    assert lab.command("steps=100 wandb.mode=online hydra.run.dir=run") == 0
    assert "not logged in). To upload: wandb sync" in capsys.readouterr().err
    assert len(wandb_files("run")) == 1


def test_without_a_network_the_run_is_offline(lab, capsys, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "a" * 40)
    monkeypatch.setenv("WANDB_HTTP_TIMEOUT", "1")
    assert lab.command("steps=100 wandb.mode=online hydra.run.dir=run") == 0
    assert "To upload: wandb sync" in capsys.readouterr().err
    assert lab.wandb_history(*wandb_files("run"))[0]["step"] == 100


def test_wandbs_own_offline_setting_wins_over_a_run_saved_as_online(lab, server, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    lab.train("run", "steps=100 wandb.mode=online")
    assert len(wandb_files("run")) == 1
    assert not server.run_ids


def test_a_failure_of_wandb_in_mid_run_is_one_warning(lab, caplog, monkeypatch):
    def broken(run, metrics):
        raise BrokenPipeError("the service is gone")

    monkeypatch.setattr(wandb.Run, "log", broken)
    assert lab.train("run", "steps=500 wandb.mode=offline")["status"] == "finished"
    assert caplog.text.count("W&B failed (the service is gone)") == 1
    assert len(lab.metrics("run")) == 5


class StandInServer(BaseHTTPRequestHandler):
    """Just enough of W&B's API to create a run, resume it and stream its history."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        zipped = self.headers.get("Content-Encoding") == "gzip"
        request = json.loads(gzip.decompress(body) if zipped else body)
        history, data = self.server.history, {}
        if chunk := request.get("files", {}).get("wandb-history.jsonl"):
            history[chunk["offset"] :] = chunk["content"]
        elif "upsertBucket" in request.get("query", ""):
            self.server.run_ids.add(name := request["variables"]["name"])
            project = {"id": "p", "name": "rbtorch", "entity": {"id": "e", "name": "team"}}
            data = {"upsertBucket": {"bucket": {"id": "b", "name": name, "project": project}}}
        elif "createRunFiles" in request.get("query", ""):
            data = {"createRunFiles": {"runID": "b", "uploadHeaders": [], "files": []}}
        elif "viewer" in request.get("query", ""):
            data = {"viewer": {"id": "u", "entity": "team", "username": "user"}}
        elif "RunResumeStatus" in request.get("query", "") and history:
            bucket = {
                "name": request["variables"]["name"],
                "historyLineCount": len(history),
                "eventsLineCount": 0,
                "logLineCount": 0,
                "historyTail": json.dumps(history[-1:]),
                "eventsTail": "[]",
                "summaryMetrics": "{}",
                "config": "{}",
                "wandbConfig": '{"t": 1}',
            }
            data = {"model": {"bucket": bucket}}
        answer = json.dumps({"data": data}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), StandInServer) as server:
        server.history, server.run_ids = [], set()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("WANDB_API_KEY", "a" * 40)
        yield server
        server.shutdown()


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_logged_to_212_and_resumed_from_200_drops_and_doubles_nothing(lab, server, mode):
    lab.train("run", f"{DQN} steps=200 wandb.mode={mode}")
    shutil.copytree("run/checkpoint", "at_200")
    lab.resume("run", "steps=212")
    shutil.rmtree("run/checkpoint")
    shutil.move("at_200", "run/checkpoint")
    summary = lab.resume("run", "steps=220")

    assert len(wandb_files("run")) == (3 if mode == "offline" else 0)
    if mode == "offline":
        subprocess.run([sys.executable, "-m", "wandb", "sync", "run/wandb"], check=True)
    assert server.run_ids - {None} == {summary["wandb_id"]}
    received = [json.loads(line)["step"] for line in server.history]
    assert received == [*range(4, 213, 4), *range(204, 221, 4)]
    assert [line["step"] for line in lab.metrics("run")] == list(range(4, 221, 4))


def test_the_callers_run_gets_the_metrics_stays_open_and_is_the_one_resumed(lab):
    with wandb.init(mode="offline", project="theirs", config={"seed": "theirs"}) as run:
        lab.train("run", "steps=200 wandb.mode=offline")
        run.log({"afterwards": 1})
        assert (run.config["seed"], run.config["steps"]) == ("theirs", 200)
    [path] = wandb_files(".")
    assert [line.get("step") for line in lab.wandb_history(path)] == [100, 200, None]
    assert not wandb_files("run")

    lab.resume("run", "steps=300")
    resumed = record(lab, *wandb_files("run"), "run")
    assert (resumed.run_id, resumed.project) == (run.id, "theirs")


def test_a_run_that_an_agent_began_is_resumed_but_a_fork_is_a_new_one(lab, monkeypatch):
    with monkeypatch.context() as patch:
        for name, value in {"SWEEP_ID": "s", "RUN_ID": "agents", "ENTITY": "team"}.items():
            patch.setenv(f"WANDB_{name}", value)
        assert lab.command("--steps=100 --wandb.mode=offline hydra.run.dir=run") == 0
    wandb.teardown()
    lab.resume("run", "steps=200")
    runs = [record(lab, path, "run") for path in wandb_files("run")]
    assert [(run.run_id, run.entity) for run in runs] == [("agents", "team")] * 2

    assert lab.command("resume=run steps=300 wandb.mode=offline hydra.run.dir=fork") == 0
    assert record(lab, *wandb_files("fork"), "run").run_id == lab.summary("fork")["wandb_id"]
    assert lab.summary("fork")["wandb_id"] not in ("agents", lab.summary("run")["wandb_id"])


def test_an_offline_run_holds_its_charts_itself(lab):
    lab.train("run", "steps=3000 monitor.enabled=true wandb.mode=offline")
    Path("run").rename("moved")
    [path] = wandb_files("moved")
    records = lab.wandb_records(path)
    # An artifact's files wait in the home folder.
    assert not [each for each in records if each.HasField("artifact")]
    table = lab.wandb_history(path)[-1]["replay/obs/autocorrelation_table.path"]
    assert table in {file.path for each in records for file in each.files.files}
    assert json.loads((path.parent / "files" / table).read_text())["data"]


def test_charts_are_logged_by_a_wandb_whose_private_call_has_changed(lab, monkeypatch, caplog):
    from wandb import Table

    bind = Table.bind_to_run

    def only_for_wandb_itself(table, *arguments, **options):
        if sys._getframe(1).f_globals["__name__"].startswith("rbtorch"):
            raise TypeError("bind_to_run() takes other arguments now")
        return bind(table, *arguments, **options)

    monkeypatch.setattr(Table, "bind_to_run", only_for_wandb_itself)
    monkeypatch.setenv("WANDB_DATA_DIR", str(Path.cwd()))
    monkeypatch.setattr("wandb.setup", lambda: SimpleNamespace(settings=SimpleNamespace()))
    lab.train("run", "steps=3000 monitor.enabled=true wandb.mode=offline")
    [path] = wandb_files("run")
    assert "replay/obs/autocorrelation_table.path" in lab.wandb_history(path)[-1]
    assert "W&B failed" not in caplog.text


def test_dryrun_is_offline_and_long_names_are_shortened_but_stay_distinct(lab, monkeypatch):
    from rbtorch.training import train

    monkeypatch.setenv("WANDB_MODE", "dryrun")
    long = "x" * 200
    train(f"steps=100 report=false wandb.group={long}a wandb.name={long}b", folder="run")
    run = record(lab, *wandb_files("run"), "run")
    assert len(run.run_group) == len(run.display_name) == 128
    assert run.run_group != run.display_name
    assert run.run_group.startswith("x" * 100)
