format_version: 1
task: maze
size: 30
model:
  hidden_size: 32
  h_cycles: 16
  l_cycles: 1
  layers: 1
  h_layers: 0
  tie_layers: false
  mixer: neighbours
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
    sigma: 0.2
solve:
  segments: 128
  restarts: null
  noise: null
  noise_kind: null
notes:
  step: 24000
  source: npy:maze-hard/train
checksum: f50fd13f6f5209d04a49d48a9da441b7fc760cb4881bd161bc9c0740b9e72742
