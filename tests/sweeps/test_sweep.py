import json
import os
import shutil
import signal
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from rbtorch.cli import main
from rbtorch.training import ray_cluster
from rbtorch.training.lifecycle import Run
from rbtorch.training.run_folder import RunFolder

SWEEP = (
    "-m agent=my_dqn sampler=sweeping env=scaled_cartpole buffer.capacity=30,100 seed=0,1 "
    "steps=100 batch_size=8 monitor.enabled=false"
)
JOBS = ["0", "1", "2", "3"]
TWO_WORKERS = "hydra/launcher=joblib hydra.launcher.n_jobs=2 hydra.sweep.dir=sweep"
OUTPUT = Path("output.txt")
#: Seconds after which a command counts as hung.
PATIENCE = 600


@contextmanager
def started(lab, overrides, **environment):
    """The command as a process of its own, which is how a launcher's workers get started."""
    arguments = ["--config-dir", str(lab.user_code), *f"{lab.quiet} {overrides}".split()]
    with OUTPUT.open("w") as output:
        process = psutil.Popen(
            [sys.executable, "-m", "rbtorch.cli", "train", *arguments],
            env={**os.environ, **environment},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def polling(process):
    """Yields now and then, until the process ends."""
    deadline = time.monotonic() + PATIENCE
    while process.poll() is None:
        assert time.monotonic() < deadline, OUTPUT.read_text()
        yield
        time.sleep(0.3)


def socket_addresses(process):
    """Both ends of each network socket that the process and its descendants have open."""
    addresses = set()
    with suppress(psutil.NoSuchProcess):
        for each in [process, *process.children(recursive=True)]:
            with suppress(psutil.Error):
                ends = [end for one in each.net_connections() for end in (one.laddr, one.raddr)]
                addresses |= {end.ip.removeprefix("::ffff:") for end in ends if end}
    return addresses


@pytest.mark.parametrize("launcher", ["joblib", "ray", "submitit_local"])
def test_every_launcher_gives_the_weights_of_a_serial_sweep(lab, tmp_path, launcher):
    assert lab.command(f"{SWEEP} hydra.sweep.dir=serial") == 0
    expected = [lab.weights(f"serial/{job}") for job in JOBS]
    assert len({str(weights) for weights in expected}) == 4

    overrides, environment = {
        "joblib": ("hydra.launcher.n_jobs=2 wandb.mode=offline", {}),
        # Ray keeps a token in the home folder.
        "ray": ("+hydra.launcher.ray.init.num_cpus=2", {"HOME": str(tmp_path), "RAY_ADDRESS": ""}),
        "submitit_local": ("", {"PREEMPT_ONCE": str(tmp_path / "preempted")}),
    }[launcher]
    with started(lab, f"{SWEEP} hydra/launcher={launcher} {overrides}", **environment) as process:
        addresses = {each for _ in polling(process) for each in socket_addresses(process)}
    assert process.returncode == 0, OUTPUT.read_text()
    assert addresses <= {"127.0.0.1", "::1"}
    assert addresses or launcher != "ray"
    [folder] = Path("multirun").iterdir()
    assert [lab.weights(folder / job) for job in JOBS] == expected

    logs = "".join((folder / job / "train.log").read_text() for job in JOBS)
    assert logs.count("Resuming from step 21") == (launcher == "submitit_local")
    if launcher == "joblib":
        histories = [lab.wandb_history(path) for path in folder.glob("*/wandb/offline-*/*.wandb")]
        assert [history[-1]["step"] for history in histories] == [100] * 4


def test_a_ray_without_its_private_members_starts_with_its_public_options(monkeypatch, caplog):
    started = []
    ray = SimpleNamespace(init=lambda *address, **options: started.append((*address, options)))
    for name in [name for name in sys.modules if name.startswith("ray.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "ray", ray)
    ray_cluster._start_local_ray({"num_cpus": 2})
    [(address, options)] = started
    assert (address, options["num_cpus"], options["include_dashboard"]) == ("local", 2, False)
    assert "starts with its public options" in caplog.text


def test_the_same_command_skips_finished_jobs_and_resumes_the_rest(lab, monkeypatch, capsys):
    sweep = f"{SWEEP} checkpoint_every=40"
    assert lab.command(f"{sweep} hydra.sweep.dir=whole") == 0

    def killed_in_the_second_job():
        checkpoint = Run._checkpoint

        def checkpoint_then_die(run):
            checkpoint(run)
            if run.config.seed == 1:
                os.kill(os.getpid(), signal.SIGKILL)

        monkeypatch.setattr(Run, "_checkpoint", checkpoint_then_die)
        lab.command(sweep)

    assert lab.in_child(killed_in_the_second_job) == -signal.SIGKILL
    [folder] = Path("multirun").iterdir()
    manifest = json.loads((folder / "sweep.json").read_text())
    assert manifest["format_version"] == 1
    assert [job["folder"] for job in manifest["jobs"]] == JOBS
    assert manifest["jobs"][3]["varied"] == {"buffer.capacity": "100", "seed": "1"}
    assert not (folder / "3").exists()
    finished_at = (folder / "0/weights.safetensors").stat().st_mtime_ns

    capsys.readouterr()
    assert lab.command(sweep) == 0
    assert list(Path("multirun").iterdir()) == [folder]
    printed = capsys.readouterr().err
    assert "4 jobs, 1 finished already" in printed
    assert "[buffer.capacity=30 seed=1] Resuming from step 40" in printed
    assert (folder / "0/weights.safetensors").stat().st_mtime_ns == finished_at
    assert [lab.weights(folder / j) for j in JOBS] == [lab.weights(f"whole/{j}") for j in JOBS]

    assert lab.command(f"{sweep} +agent.lr=0.1 hydra.sweep.dir=whole") == 1
    assert "other settings (agent.lr" in capsys.readouterr().err


def test_sigterm_lets_parallel_jobs_write_checkpoints_and_starts_no_more(lab):
    endless = "-m agent=dqn seed=0,1,2 steps=1e9 log_every=100 checkpoint_every=0"
    with started(lab, f"{endless} {TWO_WORKERS} monitor.enabled=false") as process:
        for _ in polling(process):
            if len(list(Path("sweep").glob("*/metrics.jsonl"))) == 2:
                break
        process.terminate()
        assert process.wait(PATIENCE) == 143, OUTPUT.read_text()
    assert "Traceback" not in OUTPUT.read_text()
    for job in ("sweep/0", "sweep/1"):
        summary = lab.summary(job)
        assert summary["status"] == "interrupted"
        assert Path(job, f"checkpoint/buffer-{summary['steps']}.safetensors").exists()
    assert not Path("sweep/2/summary.json").exists()


def test_a_job_whose_process_dies_loses_no_other(lab):
    job = "agent=dqn env=gym env.id=toys:Counter-v0 steps=60 warmup=40 monitor.enabled=false"
    lab.train("alone", job)
    with started(lab, f"-m {job} +env.kwargs.bad=crash,no,never {TWO_WORKERS}") as process:
        assert process.wait(PATIENCE) == 1
    assert "1 of 3 jobs did not finish" in OUTPUT.read_text()
    assert lab.summary("sweep/0")["status"] == "failed"
    assert "its process died" in lab.summary("sweep/0")["error"]
    assert lab.weights("sweep/1") == lab.weights("sweep/2") == lab.weights("alone")


def test_a_job_with_an_invalid_config_fails_alone(lab, capsys):
    assert lab.command("-m buffer.capacity=8,64 steps=100 hydra.sweep.dir='a[1]'") == 1
    printed = capsys.readouterr()
    assert "will fail: batch_size=32 is larger" in printed.err.splitlines()[0]
    assert "1 of 2 jobs did not finish" in printed.err.splitlines()[-1]
    assert [lab.summary(f"a[1]/{job}")["status"] for job in "01"] == ["failed", "finished"]


def test_hydras_interpolations_keep_their_values_when_only_some_jobs_run_again(lab):
    note = "agent.note=${hydra:runtime.output_dir}/notes seed=${hydra:job.num}"
    sweep = f"-m agent=careless env=gym env.id=CartPole-v1 steps=5 batch_size=1,2 {note}"
    assert lab.command(f"{sweep} monitor.enabled=false") == 0
    [folder] = Path("multirun").resolve().iterdir()
    shutil.rmtree(folder / "1")
    assert lab.command(f"{sweep} monitor.enabled=false") == 0
    config = RunFolder(folder / "1").read_config()
    assert (config.seed, config.agent["note"]) == (1, f"{folder}/1/notes")


def test_a_moved_sweep_can_be_trained_further(lab):
    sweep = "-m seed=0,1 monitor.enabled=false"
    assert lab.command(f"{sweep} steps=200 hydra.sweep.dir=whole") == 0
    assert lab.command(f"{sweep} steps=100 hydra.sweep.dir=here") == 0
    Path("here").rename("there")
    assert lab.command(f"{sweep} steps=200 hydra.sweep.dir=there") == 0
    assert "Resuming from step 100" in Path("there/1/train.log").read_text()
    assert lab.weights("there/1") == lab.weights("whole/1")


def test_a_preset_can_be_a_sweep(lab):
    file = Path("mine/experiment/study.yaml")
    file.parent.mkdir(parents=True)
    file.write_text(
        "# @package _global_\nsteps: 100\n"
        "hydra: {mode: MULTIRUN, sweeper: {params: {seed: 'range(2)'}}}"
    )
    assert main(["train", "--config-dir", "mine", "experiment=study", *lab.quiet.split()]) == 0
    [folder] = Path("multirun").iterdir()
    assert lab.weights(folder / "0") != lab.weights(folder / "1")
