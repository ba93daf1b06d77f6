# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 1000
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: run
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: lightning_posm.training.ISTraining
  init_args:
    centre_frame: false
    sources:
    - vocals
    - drums
    network:
      class_path: lightning_posm.networks.ConvNetwork
      width: 1
    weights: null
    partners: null
    sample_rate: 8000
    stft:
      n_fft: 4096
      hop_length: 2048
      window: hamming
    separation:
      alpha: 0.01
      n_bases: 20
      n_outer: 4
      n_inner: 1
      epsilon: 0.01
      relative_floor: true
      beta: null
      ref_mic: 0
      seed: 0
      nmf_warmup: 3
      consistency: true
      unscaled_nmf: false
      context: false
      wiener_refit: false
      post_filter: 0.0
      wiener_leak: 0.1
      backprop_outer: null
      compiled: false
    delta: 1.0e-06
    optimizer:
      class_path: lightning_posm.training.Muon
      init_args:
        lr: 0.004
        momentum: 0.9
        weight_decay: 0.0
    warmup_steps: 20
    decay_share: 0.6
data:
  root: corpus
  rirs: null
  groups: null
  extra_groups: null
  batch_size: 1
  batches_per_epoch: 2
  segment_seconds: 2.0
  excerpt_seconds: 3.0
  augmentation:
    gain:
    - 0.05
    - 1.0
    normalise: true
    pitch: 3.0
    equalisation: 6.0
    reverb: 0.7
    interferers: 0.25
    skip_silence: true
    balance: 0.5
    same_track: 0.5
  simulated_rooms: 2
  measured_share: 0.25
  exclude: null
  allow_changed_corpus: false
  cache_dir: null
  num_workers: 0
ckpt_path: null
weights_only: null
