_target_: rbtorch.samplers.Recency
half_life: 1000
half_life_share: null  # of the capacity; if set, it takes the place of half_life
