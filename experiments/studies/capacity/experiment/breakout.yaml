# @package _global_
defaults: [dqn, _self_]
env: {id: MinAtar/Breakout-v1}
agent: {epsilon_steps: 15_000}
steps: 60_000
