format_version: 1
task: sudoku
size: 9
model:
  hidden_size: 32
  h_cycles: 32
  l_cycles: 1
  layers: 1
  h_layers: 0
  tie_layers: false
  mixer: lean_grid
  options: {}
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
  euler_step: 1.0
  noise:
    kind: additive
    sigma: 0.1
solve:
  segments: 16
  restarts: 64
  noise: 0.25
  noise_kind: held
notes:
  step: 42000
  source: file:train.csv
checksum: 5d9e8bf10d4333e41f7b1c320b3c44b153a63a42476dcd3bbaa37f6d9f54f61e
