# ARC tasks of at most 10x10 cells, in minutes on one CPU core. See docs/arc.md.
data: {path: data/arc_laptop, task: arc}
run: {dir: runs/arc_laptop, eval_every: 0, log_every: 200}
model:
  mixer: neighbours
  hidden_size: 48
  expansion: 3
  layers: 1
  h_cycles: 4
  l_cycles: 1
  gradient: all_cycles
  halting_head: doubt
  prefix_len: 0
  noise: {kind: additive, sigma: 0.05}
act: {max_segments: 2}
train: {batch_size: 32, max_steps: 7000}
loss: {lm: softmax, lm_knee: 0.1, terms: {lm: 5, bce: 0.05}}
optim:
  name: muon
  lr: 5.0e-3
  betas: [0.95, 0.95]
  weight_decay: 0.05
  puzzle_emb_lr: 0.05
  clip_norm: 1
  warmup_steps: 50
  schedule: cosine
  final_ratio: 0.02
ema: {decay: 0.98}
solve: {segments: 2}
engine: {compile: true}
