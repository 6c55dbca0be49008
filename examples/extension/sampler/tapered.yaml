_target_: tapered.Tapered
