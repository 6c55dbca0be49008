# @package _global_
defaults: [dqn, _self_]
env: {id: Acrobot-v1}
agent: {epsilon_steps: 8000}
steps: 40_000
