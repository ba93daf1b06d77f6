# After band_3.yaml: more pairs, in longer examples.
seed_everything: 4
model:
  init_args:
    weights: runs/band_3/export
    optimizer:
      init_args: {lr: 3.0e-3, weight_decay: 0.03}
data:
  scenes:
    layouts: [[2, 2], [3, 2], [2, 2], [2, 2], [4, 2], [2, 2], [2, 2], [4, 4], [2, 2], [2, 2], [3, 2], [2, 2], [3, 3]]
    close: [4]
  segment_seconds: 14
trainer:
  default_root_dir: runs/band_4
  max_epochs: 15
