# A compact network for each instrument, trained with the Itakura-Saito loss.
seed_everything: 0
model:
  class_path: lightning_posm.training.ISTraining
  init_args:
    sources: [vocals, bass, drums]
    network:
      class_path: lightning_posm.networks.ConvNetwork
    delta: 1.0e-6
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args: {lr: 4.0e-3}
    warmup_steps: 20
    decay_share: 0.6
    separation:
      alpha: 1.0e-2
      n_outer: 8
      n_inner: 4
      epsilon: 1.0e-2
      nmf_warmup: 3
      consistency: true
      unscaled_nmf: true
data:
  batch_size: 3
  segment_seconds: 6
  batches_per_epoch: 250
  augmentation:
    gain: [0.05, 1.0]
    normalise: true
    pitch: 3
    equalisation: 6
    reverb: 0.7
    interferers: 0.25
    skip_silence: true
    balance: 0.5
    same_track: 0.5
trainer:
  default_root_dir: runs/pretrain
  max_epochs: 4
  check_val_every_n_epoch: 4
  precision: bf16-mixed
  gradient_clip_val: 1000
  log_every_n_steps: 10
