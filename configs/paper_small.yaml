# After paper.yaml: its network, loss and optimiser, at a size that two CPU cores can train.
model:
  init_args:
    network:
      class_path: lightning_posm.networks.FullyConnectedNetwork
      init_args: {n_units: 256, rescaled: true}
    centre_frame: false  # every frame of an example counts, which makes the data ten times cheaper
data:
  batch_size: 8
  num_workers: 0
trainer:
  default_root_dir: runs/paper_small
  max_epochs: 40
