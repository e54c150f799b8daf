# For your own pairs of short sequences or texts.
data: {path: data/pairs}
run: {dir: runs/sequence, log_every: 100, eval_every: 1000, checkpoint_every: 1000}
model:
  mixer: attention
  hidden_size: 64
  heads: 4
  positions: learned
  activation: normed
  expansion: 2
  inner_multiple: 32
  halting_head: doubt
  layers: 2
  h_cycles: 1
  l_cycles: 1
  gradient: all_cycles
  prefix_len: 0
  noise: {kind: additive, sigma: 0.05}
# Exploration keeps puzzles going after they are solved, so that rest_z can teach them to stay.
act: {max_segments: 64, patience: 2, exploration: 0.8}
train: {batch_size: 64, max_steps: 9000}
loss:
  lm: softmax
  terms: {lm: 1, bce: 0.1, rest_z: 1}
  options: {rest_z: {floor: 0}}
optim:
  name: muon
  lr: 8.0e-3
  betas: [0.95, 0.95]
  weight_decay: 0.05
  clip_norm: 1
  warmup_steps: 50
  schedule: cosine
  final_ratio: 0.02
ema: {decay: 0.99}
eval: {limit: 256}
solve: {segments: 4}
engine: {compile: false}
