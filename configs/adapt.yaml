# Adapts a model to recordings that have no stems. docs/training.md walks through it.
#   lightning fit --config configs/adapt.yaml --data.recordings FOLDER [--model.weights MODEL]
seed_everything: 12
model:
  class_path: lightning_posm.training.Adaptation
  init_args:
    weights: bundled
    n_outer: [3, 5]
    snr_weight: 0.3
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args: {lr: 2.0e-3, weight_decay: 0.03}
    warmup_steps: 40
    decay_share: 0.7
data:
  mics: 2
  excerpt_seconds: 10
  scenes:
    layouts: [[3, 2], [2, 2], [3, 2], [2, 2], [3, 2], [4, 2], [3, 3]]
    close: [3]
    rest: 0
    strangers: 0
  batch_size: 1
  segment_seconds: 8
  batches_per_epoch: 200
  simulated_rooms: 100
  augmentation:
    gain: [0.5, 1.0]
    normalise: true
    pitch: 2
    equalisation: 6
    skip_silence: true
    balance: 0.5
trainer:
  default_root_dir: runs/adapt
  max_epochs: 6
  precision: bf16-mixed
  gradient_clip_val: 0.01
  log_every_n_steps: 10
