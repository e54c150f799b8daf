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
  step: 48000
  source: file:train.csv
checksum: 0a6c28f377d99949fd59f4a5db37460e48811787497aa0592643f92a4e4c2c10
