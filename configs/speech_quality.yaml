# After quality.yaml: stage 3 of the bundled speech model. Its estimator learns the SDR of talkers' stems.
seed_everything: 12
model:
  init_args:
    sources: [speech, rest]
    instruments: null
    weights: runs/speech_full_band/checkpoints/last.ckpt
    optimizer:
      init_args: {lr: 1.5e-3, weight_decay: 0.1}
data:
  groups: [[speech, speech], [speech, speech, speech]]
  scenes:
    layouts: [[2, 2], [4, 2], [3, 2], [5, 2], [3, 3], [4, 2]]
    close: [2, 3, 4]
    split_kits: []
    twins: 0
    wide: 0
    kits: 0
    rests: 0.7
    sway: 0.5
trainer:
  default_root_dir: runs/speech_quality
  max_epochs: 4
