id: rbtorch/RiverSwim-v0
