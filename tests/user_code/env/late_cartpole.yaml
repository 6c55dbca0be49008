id: CartPole-v1
wrappers:
  - _target_: pack_toys.Late
    does: nothing
