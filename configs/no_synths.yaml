# After paper.yaml or pretrain.yaml: leaves out the tracks with synthesised bass and drums, to make a timbral gap.
data:
  exclude:
    - Software-Entwicklungskit*
    - Loops*
    - Slakh*
    - MEGAMI - Dance
    - Sequenced*
    # MUSDB18's electronic music and rap
    - AM Contra*
    - ANiMAL*
    - Chris Durban*
    - Giselle*
    - Grants*
    - Lushlife*
trainer:
  default_root_dir: runs/no_synths
