format_version: 2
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
  inner_multiple: 256
  activation: silu
  halting_head: plain
  norm_eps: 1.0e-05
  prefix_len: 0
  prefix_width: null
  initial_state: input
  gradient: all_cycles
  euler_step: 1.0
  noise:
    kind: additive
    sigma: 0.1
halting: bce
solve:
  segments: 16
  restarts: 64
  noise: 0.25
  noise_kind: held
training:
  run.log_every: 100
  run.eval_every: 4000
  run.checkpoint_every: 4000
  model.h_cycles: 8
  act.max_segments: 10
  train.batch_size: 16
  train.max_steps: 42000
  loss.lm_knee: 0.02
  loss.terms.lm: 10.0
  optim.name: muon
  optim.lr: 0.005
  optim.betas:
  - 0.95
  - 0.95
  optim.weight_decay: 0.02
  optim.clip_norm: 1.0
  optim.warmup_steps: 100
  optim.schedule: cosine
  optim.final_ratio: 0.02
  ema.decay: 0.998
  eval.limit: 128
  solve.h_cycles: 32
notes:
  step: 42000
  source: file:train.csv
checksum: 5d9e8bf10d4333e41f7b1c320b3c44b153a63a42476dcd3bbaa37f6d9f54f61e
