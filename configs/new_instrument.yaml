# Teaches the bundled model a new name from solo recordings, and leaves all its other names as they are:
#   lightning fit --config configs/new_instrument.yaml --model.sources "[banjo]" --data.solos.banjo FOLDER --data.root CORPUS
seed_everything: 9
model:
  class_path: lightning_posm.training.UnrolledTraining
  init_args:
    weights: bundled
    n_outer: [3, 4]
    snr_weight: 0.3
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args: {lr: 2.0e-3, weight_decay: 0.05}
    warmup_steps: 20
    decay_share: 0.7
data:
  mics: 2
  excerpt_seconds: 20
  scenes:
    layouts: [[3, 2], [2, 2], [3, 2], [2, 2], [3, 2], [4, 2], [3, 3]]
    close: [3]
    rest: 0.1
    wide: 0.05
    absent: 0.1
  batch_size: 1
  segment_seconds: 10
  batches_per_epoch: 200
  simulated_rooms: 100
  measured_share: 0.2
  augmentation:
    gain: [0.5, 1.0]
    normalise: true
    pitch: 3
    equalisation: 6
    skip_silence: true
    balance: 0.5
trainer:
  default_root_dir: runs/new_instrument
  max_epochs: 8
  check_val_every_n_epoch: 8
  precision: bf16-mixed
  gradient_clip_val: 0.01
  log_every_n_steps: 10
