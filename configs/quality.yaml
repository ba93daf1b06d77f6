# Stage 3 of the bundled model: the quality estimator, on what the frozen networks of stages 1 and 2 give.
seed_everything: 8
model:
  class_path: lightning_posm.training.QualityTraining
  init_args:
    sources: [vocals, bass, drums, guitar, piano, other, rest]
    instruments: [vocals, bass, drums, guitar, piano, other, strings, winds, speech]
    weights: runs/full_band/checkpoints/last.ckpt
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args: {lr: 3.0e-3, weight_decay: 0.1}
    warmup_steps: 200
    decay_share: 0.5
data:
  groups: [[vocals, drums], [vocals, bass, drums]]
  mics: 2
  excerpt_seconds: 20
  scenes:
    layouts: [[2, 2], [3, 2], [2, 2], [4, 2], [2, 2], [3, 3], [2, 2], [3, 2], [2, 2], [2, 2], [4, 2]]
    close: [2, 4]
    split_kits: [0]
    rest: 0.1
    wide: 0.2
    kits: 0.3
    lossy: 0.05
    rests: 0.45
    sway: 0.2
  batch_size: 2
  fresh_every: 2
  segment_seconds: 12
  batches_per_epoch: 600
  simulated_rooms: 300
  measured_share: 0.25
  augmentation:
    gain: [0.5, 1.0]
    normalise: true
    pitch: 3
    equalisation: 7
    skip_silence: true
    balance: 0.5
    same_track: 0.5
trainer:
  default_root_dir: runs/quality
  max_epochs: 8
  check_val_every_n_epoch: 4
  precision: bf16-mixed
  gradient_clip_val: 1
  log_every_n_steps: 10
