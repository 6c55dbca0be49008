_target_: toys.Sweeping
