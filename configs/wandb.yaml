# After another config: logs to Weights & Biases. With WANDB_MODE=offline it needs no login or network.
trainer:
  logger+:
    - class_path: lightning.pytorch.loggers.WandbLogger
      init_args: {project: lightning-posm}
