# @package _global_
defaults: [dqn, _self_]
env: {id: LunarLander-v3}
agent: {epsilon_steps: 10_000}
steps: 60_000
