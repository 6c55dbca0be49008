# Your own class or function of (space, outputs). Add its options with +agent.network.NAME=VALUE.
_target_: ???
_partial_: true
