# Goes on from the bundled speech model, on WSJ0-2mix, WHAMR!, SMS-WSJ, LibriMix or a manifest:
#   lightning fit --config configs/fixed_mixtures.yaml --data.root CORPUS_OR_MANIFEST
seed_everything: 12
model:
  class_path: lightning_posm.training.UnrolledTraining
  init_args:
    sources: [speech]
    weights: bundled
    n_outer: [3, 5]
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args: {lr: 1.0e-3, weight_decay: 0.02}
    warmup_steps: 40
    decay_share: 0.7
data:
  mics: 2
  batch_size: 1
  segment_seconds: 6
  batches_per_epoch: 500
  simulated_rooms: 200  # These and the augmentation are for mono corpora, whose sources are put in rooms.
  augmentation: {gain: [0.5, 1.0], normalise: true}
trainer:
  default_root_dir: runs/fixed_mixtures
  max_epochs: 10
  limit_val_batches: 100
  precision: bf16-mixed
  gradient_clip_val: 0.01
  log_every_n_steps: 10
