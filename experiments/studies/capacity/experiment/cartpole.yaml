# @package _global_
defaults: [dqn, _self_]
env: {id: CartPole-v1}
agent: {epsilon_steps: 5000, target_every: 50}
steps: 30_000
