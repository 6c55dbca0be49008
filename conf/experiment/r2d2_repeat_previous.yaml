# @package _global_
# R2D2 on POPGym's RepeatPreviousEasy: name the card of four steps ago. Needs pip install ".[popgym]".
defaults:
  - override /agent: r2d2
  - override /env: gym

env:
  id: popgym:popgym-RepeatPreviousEasy-v0
agent:
  gamma: 0.5  # An action has no effect on later rewards.
  n_step: 1
steps: 12_000
monitor:
  # Its episodes truly end after 51 cards, which looks like a time limit that was stored as terminal.
  ignore: [time_limit_as_terminal]
