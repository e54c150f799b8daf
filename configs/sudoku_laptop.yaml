# The shipped model sudoku-cmm: the paper's token MLP on Sudoku-Extreme, for 85 minutes of one CPU
# core. It is told nothing of rows, columns or boxes.
data: {path: data/sudoku}
run:
  dir: runs/sudoku_laptop
  log_every: 100
  eval_from: 500
  eval_every: 4000
  checkpoint_every: 2000
  compare_with: sudoku-cmm
model:
  hidden_size: 96
  mixer: mlp
  activation: normed
  expansion: 2
  inner_multiple: 128
  halting_head: doubt
  layers: 2
  h_cycles: 3
  l_cycles: 3
  gradient: all_cycles
  prefix_len: 0
  noise: {kind: additive, sigma: 0.05}
act: {max_segments: 5, halting: confident}
train: {batch_size: 32, extra_clues: 16, max_steps: 24000}
loss:
  lm: softmax
  lm_knee: 0.02
  terms: {lm: 1, bce: 0.02, equil_z: 0.01, rep_x: 0.01, rep_z: 0.01}
  repulsion_group: 4
  aux_stride: 8
optim:
  name: muon
  lr: 5.0e-3
  betas: [0.95, 0.95]
  weight_decay: 0.1
  clip_norm: 1
  warmup_steps: 50
  schedule: cosine
  final_ratio: 0.01
ema: {decay: 0.998}
eval: {limit: 256, extra_clues: 4}
solve: {h_cycles: 8, segments: 16, restarts: 16, noise: 0.35, noise_kind: held}
engine: {compile: true}
