# Stage 1 of the bundled model: one network for all instruments below 4 kHz, trained through the spatial models.
# docs/training.md has the commands for all three stages.
seed_everything: 6
model:
  class_path: lightning_posm.training.UnrolledTraining
  init_args:
    sources: [vocals, bass, drums, guitar, piano, other, rest]
    network:
      class_path: lightning_posm.networks.BandNetwork
      init_args: {inner_levels: false}  # In batches of one mixture, those levels stop learning.
    n_outer: [3, 4]
    snr_weight: 0.3
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args: {lr: 2.5e-3, weight_decay: 0.02}
    warmup_steps: 40
    decay_share: 0.8
    separation:
      {alpha: auto, nmf_warmup: 3, unscaled_nmf: true, n_outer: 4, n_inner: 4, epsilon: 1.0e-3, context: true, consistency: true,
       wiener_refit: true, post_filter: 0.6}
    full_rank:
      {alpha: auto, nmf_warmup: 2, n_outer: 4, n_inner: 14, backprop_inner: 2, epsilon: 1.0e-3, context: true, consistency: true,
       floor_by_bin: true, gamma: 0.2}
    tuning:  # chosen on the validation clips for the bundled weights
      {updates_per_source: 2, early_frames: 110, block_updates: 2, misplaced_share: 0.02, doubtful_leakage: 0.08,
       players_in_rest: [vocals, bass, drums], band_leakage: 0.02, wide_leakage: 0.5, least_mask_share: 0.2,
       crowded_mask_share: 0.6, large_correction: 0.012, low_sources: [bass], low_hertz: [129.2, 215.3], close_updates: 3,
       close_guide_exponent: 0.7, n_usual_sources: 5, bfloat16: true}
data:
  groups: [[vocals, bass], [bass, drums], [vocals, drums], [vocals, bass, drums]]
  mics: 2
  scenes:
    layouts: [[2, 2], [3, 2], [2, 2], [2, 2], [4, 2], [2, 2], [4, 2], [4, 4], [2, 2], [3, 2], [2, 2], [4, 2], [3, 3], [5, 2], [2, 2], [4, 3]]
    close: [3]
    rest: 0.15
    twins: 0.12
    wide: 0.1
    kits: 0.25
    absent: 0.4
    lossy: 0.05
    rests: 0.35
    sway: 0.25
  batch_size: 1
  segment_seconds: 14
  batches_per_epoch: 150
  simulated_rooms: 400
  measured_share: 0.3
  augmentation:
    gain: [0.5, 1.0]
    normalise: true
    pitch: 4
    equalisation: 6
    skip_silence: true
    balance: 0.5
    same_track: 0.6
    studio: 0.1
trainer:
  default_root_dir: runs/band
  max_epochs: 100
  check_val_every_n_epoch: 10
  precision: bf16-mixed
  gradient_clip_val: 0.01
  log_every_n_steps: 10
