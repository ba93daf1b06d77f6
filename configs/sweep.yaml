# For `wandb sweep`: validates the networks of runs/quick over alpha and the number of bases.
project: lightning-posm
method: grid
metric: {name: val/sdri, goal: maximize}
parameters:
  model.separation.alpha:
    values: [0.5, 0.1, 0.01, 0.001, 0.0001, 0.00001]
  model.separation.n_bases:
    values: [5, 10, 20, 40]
command:
  - ${env}
  - lightning-posm
  - validate
  - --config=runs/quick/config.yaml
  - --config=configs/wandb.yaml
  - --ckpt_path=runs/quick/checkpoints/best.ckpt
  - --trainer.default_root_dir=runs/sweep
  - ${args}
