# After another config: logs to TensorBoard, under <default_root_dir>/tensorboard.
trainer:
  logger+:
    - class_path: lightning.pytorch.loggers.TensorBoardLogger
      init_args: {save_dir: ., name: tensorboard, version: "", default_hp_metric: false}
