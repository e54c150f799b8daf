format_version: 1
task: sudoku
size: 9
model:
  hidden_size: 96
  h_cycles: 8
  l_cycles: 3
  layers: 2
  h_layers: 0
  tie_layers: false
  mixer: mlp
  options: {}
  heads: null
  positions: auto
  rope_theta: 10000.0
  expansion: 2.0
  inner_multiple: 128
  activation: normed
  halting_head: doubt
  norm_eps: 1.0e-05
  prefix_len: 0
  prefix_width: null
  initial_state: input
  gradient: all_cycles
  euler_step: 1.0
  noise:
    kind: additive
    sigma: 0.05
halting: confident
solve:
  segments: 16
  restarts: 16
  noise: 0.35
  noise_kind: held
notes:
  step: 24000
  source: file:train.csv
checksum: 9a74abe21924895c248bf705faa2c2446388e87b1f0ff5142cc5dae2f136523f
