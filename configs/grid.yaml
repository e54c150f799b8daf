# For your own pairs of grids, where an answer follows from what cells tell their neighbours. The
# model takes grids of any size.
data: {path: data/pairs}
run: {dir: runs/grid, log_every: 100, eval_every: 1000, checkpoint_every: 1000}
model:
  mixer: neighbours
  hidden_size: 32
  expansion: 2
  layers: 1
  h_cycles: 4
  l_cycles: 1
  gradient: all_cycles
  prefix_len: 0
  noise: {kind: additive, sigma: 0.1}
act: {max_segments: 8}
train: {batch_size: 16, max_steps: 2000}
# The halting head is not trained: on a larger grid it would stop while news is still on its way.
loss:
  lm: softmax
  terms: {lm: 1, bce: 0, rest_z: 0.1}
  options: {rest_z: {floor: 0}}
optim:
  name: muon
  lr: 1.0e-2
  weight_decay: 0.01
  clip_norm: 1
  warmup_steps: 50
  schedule: cosine
  final_ratio: 0.02
ema: {decay: 0.99}
eval: {limit: 64, segments: 4}  # fewer segments than at test time, to keep evaluations short
solve: {h_cycles: 8, segments: 16}
engine: {compile: false}
