# After paper.yaml: its network, loss and optimiser, at a size that two CPU cores can train.
model:
  init_args:
    network:
      class_path: lightning_posm.networks.FullyConnectedNetwork
      init_args: {n_units: 256, pass_through: true}
    centre_frame: false  # every frame of an example counts, which makes the data ten times cheaper
data:
  batch_size: 8
  augmentation:  # for a corpus far smaller than DSD100
    gain: [0.05, 1.0]
    normalise: true
    pitch: 3
    equalisation: 6
    reverb: 0.7
    interferers: 0.25
    skip_silence: true
    balance: 0.5
trainer:
  default_root_dir: runs/paper_small
  max_epochs: 10
  check_val_every_n_epoch: 5
