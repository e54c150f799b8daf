format_version: 2
task: groups
size: 9
options:
  cells: 81
  memberships: 261
  kinds: sudoku,sudoku,sudoku,jigsaw,jigsaw,diagonal,latin,sudoku:6,colouring:50,flat:50,flat:36,colouring:28:4
model:
  hidden_size: 32
  h_cycles: 32
  l_cycles: 1
  layers: 1
  h_layers: 0
  tie_layers: false
  mixer: groups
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
    kind: held
    sigma: 0.15
halting: confident
solve:
  segments: 4
  restarts: 256
  noise: 0.25
  noise_kind: held
training:
  run.log_every: 100
  model.h_cycles: 8
  act.max_segments: 6
  train.batch_size: 8
  train.extra_clues: 16
  train.max_steps: 3000
  loss.lm_knee: 0.05
  loss.terms.lm: 5.0
  loss.terms.conflicts: 5.0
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
  ema.decay: 0.995
  eval.limit: 64
  eval.segments: 2
  solve.h_cycles: 32
notes:
  step: 3000
  source: generated
  scores:
    split: validation
    segments: 2
    puzzles: 64
    exact: 0.515625
    valid: 0.515625
    cell: 0.8533215755437977
    blank_cell: 0.7985466289866774
    lost: 0.0
    halting: 0.515625
checksum: 7207ddc178d7020ab72988652598c2385c28889f04fa6ebdaa0c63a84dfaa7e1
