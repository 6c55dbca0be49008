import logging

from rbtorch.training.sinks.console import ProgressDisplay


def test_an_evaluation_is_shown_with_its_own_step(caplog):
    progress = ProgressDisplay(5600, bar=False)
    progress.log({"step": 1000, "eval/return": 21.5, "eval/success_rate": 0.25})
    progress.log({"step": 5600, "train/episode_return": 99.0})
    with caplog.at_level(logging.INFO, "rbtorch"):
        progress.show(5600)
    assert caplog.messages == [
        "step 5,600 of 5,600, episode return 99, evaluation at step 1,000: return 21.5, success 25%"
    ]
