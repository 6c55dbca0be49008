_target_: toys.Careless
fail_at: null
note: ""
