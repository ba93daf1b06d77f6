# After band.yaml: from nothing to a network for the paper's three pairs, in the least time.
model:
  init_args:
    sources: [vocals, bass, drums]
    n_outer: [2, 4]
    optimizer:
      init_args: {lr: 5.0e-3, weight_decay: 0.02}
    decay_share: 0.6
    separation:
      {alpha: 0, nmf_warmup: 0, n_outer: 6, n_inner: 4, epsilon: 1.0e-3, context: true, consistency: true, wiener_refit: true,
       post_filter: 0.3}
    full_rank: null
    tuning: null
data:
  groups: [[vocals, bass], [bass, drums], [vocals, drums]]
  scenes:
    {layouts: [[2, 2]], close: [], rest: 0, twins: 0, strangers: 0, noise: 0.1, quiet: 0, silences: 0, wide: 0, kits: 0, lossy: 0}
  batch_size: 1
  segment_seconds: 8
  batches_per_epoch: 500
  simulated_rooms: 150
trainer:
  default_root_dir: runs/pairs
  max_epochs: 4
  check_val_every_n_epoch: 4
