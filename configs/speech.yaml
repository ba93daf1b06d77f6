# Stage 1 of the bundled speech model. A music model's networks are moved to 16 kHz, and trained on talkers.
# data.root is a corpus of speech. Give one of music in data.extra_roots, for `rest`.
seed_everything: 10
model:
  class_path: lightning_posm.training.UnrolledTraining
  init_args:
    sources: [speech, rest]
    weights: runs/full_band/checkpoints/last.ckpt
    sample_rate: 16000
    stft: {n_fft: 4096, hop_length: 2048}
    n_outer: [3, 5]
    snr_weight: 0.3
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args: {lr: 2.0e-3, weight_decay: 0.03}
    warmup_steps: 40
    decay_share: 0.7
    tuning:  # unlike music, talkers take all of the full-band network's correction
      {updates_per_source: 2, early_frames: 110, block_updates: 2, misplaced_share: 0.02, doubtful_leakage: 0.08,
       wide_leakage: 0.5, close_updates: 3, close_guide_exponent: 0.7, bfloat16: true}
data:
  groups: [[speech, speech], [speech, speech, speech]]
  mics: 2
  scenes:
    layouts: [[2, 2], [3, 2], [2, 2], [3, 2], [2, 2], [3, 2], [3, 3], [4, 2]]
    close: [3]
    rest: 0.08
    twins: 0
    strangers: 0.05
    quiet: 0.15
    silences: 0.35
    lossy: 0.08
    rests: 0.35
    sway: 0.3
  batch_size: 1
  segment_seconds: 8
  batches_per_epoch: 200
  simulated_rooms: 400
  measured_share: 0.2
  augmentation:
    gain: [0.5, 1.0]
    normalise: true
    pitch: 2
    equalisation: 6
    skip_silence: true
    balance: 0.5
trainer:
  default_root_dir: runs/speech
  max_epochs: 20
  check_val_every_n_epoch: 10
  precision: bf16-mixed
  gradient_clip_val: 0.01
  log_every_n_steps: 10
