# First stage of the bundled model: short single-channel examples, from nothing. See scripts/build_pretrained.sh.
seed_everything: 1
model:
  class_path: lightning_posm.training.UnrolledTraining
  init_args:
    sources: [vocals, bass, drums, guitar, piano, other, rest]
    network:
      class_path: lightning_posm.networks.BandNetwork
    n_outer: [1, 1]
    snr_weight: 0
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args: {lr: 6.0e-3, weight_decay: 0.01}
    warmup_steps: 20
    decay_share: 0.5
    separation: {alpha: 0, n_outer: 1, n_inner: 4, epsilon: 1.0e-3, context: true, consistency: true}
    full_rank: {alpha: 0, n_outer: 1, n_inner: 6, epsilon: 1.0e-3, context: true, consistency: true, floor_by_bin: true}
data:
  groups: [[vocals, bass], [bass, drums], [vocals, drums], [vocals, bass, drums]]
  mics: 2
  scenes:
    layouts: [[2, 2], [2, 2], [3, 2], [3, 2], [4, 2]]
  batch_size: 3
  segment_seconds: 3
  batches_per_epoch: 450
  simulated_rooms: 500
  measured_share: 0.3
  augmentation:
    gain: [0.5, 1.0]
    normalise: true
    pitch: 3
    equalisation: 6
    skip_silence: true
    balance: 0.5
    same_track: 0.6
trainer:
  default_root_dir: runs/band_1
  max_epochs: 2
  check_val_every_n_epoch: 2
  gradient_clip_val: 0.01
  log_every_n_steps: 10
