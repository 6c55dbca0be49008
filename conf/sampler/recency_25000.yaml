# For presets. Set in a preset itself, half_life would stay behind under another sampler.
defaults:
  - recency
  - _self_

half_life: 25000
