# After band_4.yaml: with the NMF beside the network, and the settings that are bundled.
seed_everything: 5
model:
  init_args:
    weights: runs/band_4/export
    n_outer: [3, 4]
    optimizer:
      init_args: {lr: 2.0e-3, weight_decay: 0.03}
    decay_share: 1
    separation:
      {alpha: 0.5, nmf_warmup: 3, unscaled_nmf: true, n_outer: 4, n_inner: 4, epsilon: 1.0e-3, context: true, consistency: true,
       wiener_refit: true, post_filter: 0.6}
    full_rank:
      {alpha: 0.3, nmf_warmup: 2, n_outer: 8, n_inner: 6, backprop_inner: 2, epsilon: 1.0e-3, context: true, consistency: true,
       floor_by_bin: true}
data:
  segment_seconds: 16
trainer:
  default_root_dir: runs/band_5
  max_epochs: 8
