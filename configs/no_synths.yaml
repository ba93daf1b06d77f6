# After pretrain.yaml: leaves out the tracks with synthesised bass and drums, to make a timbral gap.
data:
  exclude: ["Software-Entwicklungskit*", "Loops*", "Slakh*", "MEGAMI - Dance"]
trainer:
  default_root_dir: runs/no_synths
