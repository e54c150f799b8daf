format_version: 1
task: sudoku
size: 9
model:
  hidden_size: 32
  h_cycles: 8
  l_cycles: 1
  layers: 1
  h_layers: 0
  tie_layers: false
  mixer: grid
  heads: null
  positions: auto
  rope_theta: 10000.0
  expansion: 2.0
  activation: silu
  norm_eps: 1.0e-05
  prefix_len: 0
  prefix_width: null
  initial_state: input
  gradient: all_cycles
  noise:
    kind: additive
    sigma: 0.1
solve:
  segments: 64
  restarts: 8
  noise: 0.05
notes:
  step: 32000
  source: file:train.csv
checksum: 9c6e2fc1b17e00da68a766ce86bf9a7ae4d6c41dcd24d4978108f28b28b24d48
