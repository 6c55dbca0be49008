defaults:
  - mlp

hidden: [128, 128]
batch_norm: true
renorm_after: 100_000  # batches of plain batch normalisation
