# A CMM with one token for each cell, which is told nothing of rows, columns, boxes or digits. These
# steps take 40 minutes of one CPU core, and a shorter run wants a higher optim.lr.
data: {path: data/sudoku}
run:
  dir: runs/sudoku_cells
  log_every: 200
  eval_from: 1000
  eval_every: 8000
  checkpoint_every: 4000
  compare_with: sudoku-cmm
model:
  hidden_size: 64
  mixer: learned_groups
  activation: offset
  expansion: 3
  inner_multiple: 32
  halting_head: doubt
  layers: 2
  h_cycles: 4
  l_cycles: 1
  gradient: all_cycles
  prefix_len: 0
act: {max_segments: 4, halting: bce}
train: {batch_size: 16, extra_clues: 10, max_steps: 51025}
loss:
  lm: softmax
  lm_knee: 0.02
  terms: {lm: 1, bce: 0.02, rest_z: 1}
optim:
  name: muon
  lr: 4.4e-3
  betas: [0.95, 0.95]
  weight_decay: 0.06
  clip_norm: 1
  warmup_steps: 50
  schedule: cosine
  final_ratio: 0.01
ema: {decay: 0.999}
eval: {limit: 256, segments: 4, extra_clues: 4}
solve: {h_cycles: 16, segments: 16, restarts: 128, restart_segments: 2, noise: 0.25, noise_kind: held}
engine: {compile: true}
