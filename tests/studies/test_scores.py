from experiments.scores import runs
from experiments.scores.__main__ import main
from rbtorch.report.run_reader import Run


def test_a_preset_replaces_its_own_lines_and_is_drawn(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(runs.PRESETS, "dqn_cartpole", runs.Preset(range(2), 2, published=500))
    results = tmp_path / "results.csv"
    results.write_text("preset,seed,steps,score,curve\ndqn_cartpole,9,1,1,\nsac_pendulum,0,5,-7,\n")
    short = ["steps=200", "warmup=190", "eval.episodes=1", "monitor.enabled=false"]
    main(["dqn_cartpole", *short, "--folder", str(tmp_path), "--results", str(results)])

    scores = [Run(tmp_path / "dqn_cartpole" / job).score for job in "01"]
    assert [float(line["score"]) for line in runs.read(results)["dqn_cartpole"]] == scores
    assert "| sac_pendulum | 5 | -7 | -7.0 | -7.0 |" in capsys.readouterr().out
    assert (tmp_path / "learning-curves.png").read_bytes().startswith(b"\x89PNG")
