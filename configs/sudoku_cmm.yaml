# The shipped model sudoku-cmm: the paper's token MLP on Sudoku-Extreme, for 70 minutes of one CPU
# core. It is told nothing of rows, columns or boxes. A shorter run wants a higher optim.lr.
data: {path: data/sudoku}
run:
  dir: runs/sudoku_cmm
  log_every: 200
  eval_from: 1000
  eval_every: 8000
  checkpoint_every: 4000
  compare_with: sudoku-cmm
model:
  hidden_size: 80
  mixer: mlp
  options: {token_width: 48}
  activation: offset
  expansion: 3
  inner_multiple: 32
  halting_head: doubt
  layers: 2
  h_cycles: 2
  l_cycles: 3
  gradient: all_cycles
  prefix_len: 0
act: {max_segments: 4, halting: bce}
train: {batch_size: 16, extra_clues: 10, max_steps: 64000}
loss:
  lm: softmax
  lm_knee: 0.02
  terms: {lm: 1, bce: 0.02, rest_z: 1}
optim:
  name: muon
  lr: 2.8e-3
  betas: [0.95, 0.95]
  weight_decay: 0.06
  clip_norm: 1
  warmup_steps: 50
  schedule: cosine
  final_ratio: 0.01
ema: {decay: 0.999}
eval: {limit: 256, segments: 4, extra_clues: 4}
solve: {h_cycles: 8, segments: 16, restarts: 128, restart_segments: 2, noise: 0.25, noise_kind: held}
engine: {compile: true}
