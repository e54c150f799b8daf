format_version: 2
task: sudoku
size: 9
model:
  hidden_size: 80
  h_cycles: 8
  l_cycles: 3
  layers: 2
  h_layers: 0
  tie_layers: false
  mixer: mlp
  options:
    token_width: 48
  recursion: standard
  recursion_options: {}
  heads: null
  qk_norm: false
  positions: auto
  rope_theta: 10000.0
  expansion: 3.0
  inner_multiple: 32
  activation: offset
  halting_head: doubt
  norm_eps: 1.0e-05
  prefix_len: 0
  prefix_width: null
  initial_state: input
  gradient: all_cycles
  euler_step: 1.0
  noise:
    kind: additive
    sigma: 0.0
halting: bce
solve:
  segments: 16
  restarts: 128
  restart_segments: 2
  noise: 0.25
  noise_kind: held
training:
  run.log_every: 200
  run.eval_every: 8000
  run.eval_from: 1000
  run.checkpoint_every: 4000
  model.h_cycles: 2
  act.max_segments: 4
  train.batch_size: 16
  train.extra_clues: 10
  train.max_steps: 64000
  loss.lm: softmax
  loss.lm_knee: 0.02
  loss.terms.bce: 0.02
  loss.terms.rest_z: 1.0
  optim.name: muon
  optim.lr: 0.0028
  optim.betas:
  - 0.95
  - 0.95
  optim.weight_decay: 0.06
  optim.clip_norm: 1.0
  optim.warmup_steps: 50
  optim.schedule: cosine
  optim.final_ratio: 0.01
  eval.limit: 256
  eval.segments: 4
  eval.extra_clues: 4
  solve.h_cycles: 8
notes:
  step: 64000
  source: file:train.csv
  scores:
    split: validation
    segments: 4
    puzzles: 256
    exact: 0.26953125
    valid: 0.26953125
    cell: 0.7278645833333334
    blank_cell: 0.6033319274567693
    lost: 0.0
    halting: 0.26953125
    eased: 0.91796875
checksum: 172db4a2cfdbf46c31ae7a21967f4fe7e74185a88c699e44ab7f5675e53656c8
