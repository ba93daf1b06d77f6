# After another config: trains on all of a machine's GPUs. data.batch_size is for each of them.
trainer:
  accelerator: gpu
  devices: -1
  strategy: ddp
  precision: bf16-mixed
