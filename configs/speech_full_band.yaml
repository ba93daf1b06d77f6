# After full_band.yaml: stage 2 of the bundled speech model.
seed_everything: 11
model:
  init_args:
    sources: [speech, rest]
    weights: runs/speech/checkpoints/last.ckpt
    optimizer:
      init_args: {lr: 2.0e-3, weight_decay: 0.03}
data:
  groups: [[speech, speech], [speech, speech, speech]]
  scenes:
    layouts: [[2, 2], [3, 2], [2, 2], [3, 2], [3, 3]]
    close: [2, 3]
    split_kits: []
    frequent: []
    twins: 0
    wide: 0.05
    kits: 0
    silences: 0.35
  segment_seconds: 8
trainer:
  default_root_dir: runs/speech_full_band
  max_epochs: 6
  check_val_every_n_epoch: 6
