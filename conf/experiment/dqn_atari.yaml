# @package _global_
# DQN on any Atari game, as in env.id=ALE/Breakout-v5. Needs pip install ".[atari]".
# The settings are the customary ones, and are not tuned here. See docs/environments.md.
defaults:
  - override /agent: dqn
  - override /env: gym
  - override /agent/network: cnn

env:
  id: ALE/Pong-v5
  kwargs:
    frameskip: 1  # The first wrapper skips frames, so that it can pool the last two.
    obs_type: grayscale
  wrappers:
    - {_target_: gymnasium.wrappers.AtariPreprocessing, noop_max: 30, frame_skip: 4, screen_size: 84}
    - {_target_: rbtorch.envs.AtariLives, end_episode: true, fire: true}
    - {_target_: gymnasium.wrappers.ClipReward, min_reward: -1, max_reward: 1}
    - {_target_: gymnasium.wrappers.FrameStackObservation, stack_size: 4}
agent:
  lr: 1.0e-4
  double: false
  target_every: 250
  epsilon_end: 0.01
  epsilon_steps: 1_000_000
steps: 10_000_000
batch_size: 32
warmup: 20_000
update_every: 4
buffer:
  capacity: 1_000_000
  deduplicate: true
  frame_stack: 4
eval:
  every: 250_000
  episodes: 10
log_every: 10_000
checkpoint_every: 250_000
