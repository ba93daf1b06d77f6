# After pretrain.yaml or quick.yaml: train through the separator. Give that run as --model.weights.
seed_everything: 0
model:
  class_path: lightning_posm.training.FineTuning
  init_args:
    sources: [vocals, bass, drums]
    weights: runs/pretrain/checkpoints/last.ckpt
    n_outer: [3, 6]
    backprop_outer: 3
    delta: 1.0e-6
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args: {lr: 3.0e-3, weight_decay: 0.02}
    warmup_steps: 20
    decay_share: 0.6
    separation:
      alpha: 0.5
      n_outer: 6
      n_inner: 4
      epsilon: 1.0e-3
      nmf_warmup: 2
      consistency: true
      unscaled_nmf: true
      context: true
      wiener_refit: true
      post_filter: 0.3
data:
  # Each step has one mixture of every pair, and one of these. `other` has no network, like `rest`.
  extra_groups: [[bass, drums], [bass, drums], [vocals, other], [drums, other], [bass, other], [vocals, bass, drums]]
  batch_size: 1
  segment_seconds: 12
  batches_per_epoch: 100
  simulated_rooms: 150
  measured_share: 0.25
  augmentation:
    gain: [0.4, 1.0]
    normalise: true
    pitch: 3
    equalisation: 6
    skip_silence: true
    balance: 0.5
    same_track: 0.6
trainer:
  default_root_dir: runs/finetune
  max_epochs: 15
  check_val_every_n_epoch: 3
  precision: bf16-mixed
  gradient_clip_val: 3
  log_every_n_steps: 5
