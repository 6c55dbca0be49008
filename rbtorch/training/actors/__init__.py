"""`actors.count`: collectors in other processes or on Ray, which feed one learner."""
