id: rbtorch/Garnet-v0
kwargs:
  states: 30
  actions: 4
  branching: 3
  stay_probability: 0.0  # Near 1, the chain mixes slowly.
  seed: 0  # Picks the MDP. The run's own seed does not change it.
