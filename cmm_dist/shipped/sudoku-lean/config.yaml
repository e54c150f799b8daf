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
  noise: 0.35
  noise_kind: held
notes:
  step: 19000
  source: file:train.csv
checksum: 75e4d03e747414ec6e4a8e0fbc28a301fc0296542f7c2183278013eee89a406a
