# Every setting of the paper. Give DSD100 as --data.root and RWCP's room E2A as --data.rirs.
# "Ours" marks what the paper leaves open.
seed_everything: 0
model:
  class_path: lightning_posm.training.ISTraining
  init_args:
    sources: [vocals, bass, drums]
    sample_rate: 8000
    stft: {n_fft: 4096, hop_length: 2048, window: hamming}
    network:
      class_path: lightning_posm.networks.FullyConnectedNetwork
      init_args:
        n_blocks: 5
        n_units: 2048
        dropout: 0.3
        context: 3  # ours
        stride: 2  # ours
        pass_through: true  # ours
    centre_frame: true  # an example is one frame with its context
    delta: 1.0e-5
    optimizer:
      class_path: torch.optim.Adadelta
      init_args: {lr: 1.0, weight_decay: 1.0e-5}
    separation:
      alpha: 1.0e-3  # the paper sweeps 5e-1 to 1e-5, as `lightning-posm evaluate` does
      n_bases: 20
      n_outer: 10
      n_inner: 10
      epsilon: 0.1
      relative_floor: true  # ours
      unscaled_nmf: true  # as the paper's derivation has it: see docs/method.md
data:
  batch_size: 128
  segment_seconds: 3.584  # the middle frame, three either side at stride 2, and their windows
  batches_per_epoch: 100  # ours
  augmentation:
    gain: [0.05, 1.0]  # ours
trainer:
  default_root_dir: runs/paper
  max_epochs: 2000
  gradient_clip_val: 10
  check_val_every_n_epoch: 10  # ours
