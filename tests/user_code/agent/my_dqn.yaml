_target_: toys.MyDQN
network: {_target_: toys.tiny_network, _partial_: true}
