# Stage 2 of the bundled model: the short-window network, behind the frozen network of stage 1.
seed_everything: 7
model:
  class_path: lightning_posm.training.FullBandTraining
  init_args:
    sources: [vocals, bass, drums, guitar, piano, other, rest]
    weights: runs/band/checkpoints/last.ckpt
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args: {lr: 2.5e-3, weight_decay: 0.03}
    warmup_steps: 100
    decay_share: 0.6
data:
  groups: [[vocals, drums], [vocals, bass, drums]]
  mics: 2
  excerpt_seconds: 20
  scenes:
    layouts: [[2, 2], [3, 2], [2, 2], [4, 2], [2, 2], [3, 3], [4, 2], [2, 2], [4, 2], [3, 2], [2, 2], [4, 4]]
    close: [2, 3, 2, 4, 2]
    split_kits: [1]
    frequent: [vocals, drums]
    rest: 0.1
    twins: 0.08
    wide: 0.25
    kits: 0.45
    lossy: 0.08
    rests: 0.2
    sway: 0.3
  exclude: ["* (narrow band)"]
  batch_size: 3
  fresh_every: 9  # With more steps for each mixture, the network learns the latest ones by heart.
  segment_seconds: 14
  batches_per_epoch: 600
  simulated_rooms: 300
  measured_share: 0.15
  augmentation:
    gain: [0.5, 1.0]
    normalise: true
    pitch: 5
    equalisation: 7
    skip_silence: true
    balance: 0.5
    same_track: 0.5
    studio: 0.35
trainer:
  default_root_dir: runs/full_band
  max_epochs: 20
  check_val_every_n_epoch: 10
  precision: bf16-mixed
  gradient_clip_val: 1
  log_every_n_steps: 10
