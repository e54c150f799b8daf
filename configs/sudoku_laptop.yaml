# A CMM that learns Sudoku-Extreme soon on one CPU core. It treats all digits alike, but is told
# nothing of rows, columns or boxes, and finds them. These steps take 30 minutes, and a shorter run
# wants a higher optim.lr.
data: {path: data/sudoku}
run:
  dir: runs/sudoku_laptop
  log_every: 200
  eval_from: 1000
  eval_every: 8000
  checkpoint_every: 4000
  compare_with: sudoku-cmm
model:
  hidden_size: 24
  mixer: learned_grid
  expansion: 2
  layers: 1
  h_cycles: 8
  l_cycles: 1
  gradient: all_cycles
  prefix_len: 0
  noise: {kind: additive, sigma: 0.1}
act: {max_segments: 8}
train: {batch_size: 8, extra_clues: 8, warmup_clues: 60, warmup_clue_steps: 700, max_steps: 39250}
loss:
  lm: stablemax3
  lm_knee: 0.02
  terms: {lm: 10, bce: 0.2}
optim:
  name: muon
  lr: 4.4e-3
  betas: [0.95, 0.95]
  weight_decay: 0.02
  clip_norm: 1
  warmup_steps: 50
  schedule: cosine
  final_ratio: 0.01
ema: {decay: 0.998}
eval: {limit: 256, segments: 4, extra_clues: 4}
solve: {h_cycles: 32, segments: 16, restarts: 64, noise: 0.25, noise_kind: held}
engine: {compile: true}
