# After another config: trains on all of a machine's GPUs. data.batch_size is for each of them.
data:
  num_workers: 4
trainer:
  accelerator: gpu
  devices: -1
  strategy: ddp
  precision: bf16-mixed
