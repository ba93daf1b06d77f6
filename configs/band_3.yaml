# After band_2.yaml: more microphones and players, and close microphones.
seed_everything: 3
model:
  init_args:
    weights: runs/band_2/export
    optimizer:
      init_args: {lr: 4.0e-3, weight_decay: 0.02}
    separation: {alpha: 0, n_outer: 6, n_inner: 4, epsilon: 1.0e-3, context: true, consistency: true, wiener_refit: true, post_filter: 0.3}
data:
  scenes:
    layouts: [[2, 2], [3, 2], [2, 2], [4, 2], [2, 2], [3, 3], [2, 2], [3, 2], [2, 2], [4, 4], [2, 2], [5, 2]]
    close: [4, 3]
trainer:
  default_root_dir: runs/band_3
  max_epochs: 10
