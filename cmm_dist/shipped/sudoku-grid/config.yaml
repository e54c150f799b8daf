format_version: 2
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
  segments: 64
  restarts: 8
  noise: 0.05
  noise_kind: null
training:
  run.log_every: 100
  run.eval_every: 4000
  run.checkpoint_every: 2000
  model.h_cycles: 4
  act.max_segments: 12
  train.batch_size: 16
  train.max_steps: 32000
  loss.lm_knee: 0.05
  loss.terms.lm: 10.0
  optim.name: adamw
  optim.lr: 0.003
  optim.weight_decay: 0.01
  optim.clip_norm: 1.0
  optim.warmup_steps: 100
  optim.schedule: cosine
  optim.final_ratio: 0.02
  ema.decay: 0.998
  eval.limit: 256
  solve.h_cycles: 8
notes:
  step: 32000
  source: file:train.csv
checksum: 9c6e2fc1b17e00da68a766ce86bf9a7ae4d6c41dcd24d4978108f28b28b24d48
