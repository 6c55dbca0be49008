id: rbtorch/AccessControl-v0
