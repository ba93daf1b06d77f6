# After band_1.yaml: through both spatial models.
seed_everything: 2
model:
  init_args:
    weights: runs/band_1/export
    n_outer: [3, 5]
    snr_weight: 0.3
    optimizer:
      init_args: {lr: 5.0e-3, weight_decay: 0.02}
    decay_share: 0.25
    separation: {alpha: 0, n_outer: 6, n_inner: 4, epsilon: 1.0e-3, context: true, consistency: true, wiener_refit: true, post_filter: 0.7}
    full_rank: {alpha: 0, n_outer: 8, n_inner: 6, backprop_inner: 2, epsilon: 1.0e-3, context: true, consistency: true, floor_by_bin: true}
data:
  scenes:
    layouts: [[2, 2], [3, 2], [2, 2], [4, 2], [2, 2]]
    rest: 0.2
  batch_size: 1
  segment_seconds: 10
  batches_per_epoch: 300
trainer:
  default_root_dir: runs/band_2
  max_epochs: 7
