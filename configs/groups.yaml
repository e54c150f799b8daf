# The shipped model `groups`, and a start for any puzzles of groups, with labels or without.
data: {path: data/groups, task: groups}  # cmm shards --task groups --generate --count 4000 --validation 200
run: {dir: runs/groups, log_every: 100, eval_every: 1000, checkpoint_every: 1000}
model:
  mixer: groups
  hidden_size: 32
  expansion: 2
  layers: 1
  h_cycles: 8
  l_cycles: 1
  gradient: all_cycles
  prefix_len: 0
  noise: {kind: held, sigma: 0.15}
act: {max_segments: 6}
train: {batch_size: 8, max_steps: 3000, extra_clues: 16}
loss: {lm: stablemax3, lm_knee: 0.05, terms: {lm: 5, conflicts: 5}}
optim:
  name: muon
  lr: 5.0e-3
  betas: [0.95, 0.95]
  weight_decay: 0.02
  clip_norm: 1
  warmup_steps: 100
  schedule: cosine
  final_ratio: 0.02
ema: {decay: 0.995}
eval: {limit: 64, segments: 2}  # fewer segments than at test time, to keep evaluations short
solve: {h_cycles: 32, segments: 4, restarts: 256, noise: 0.25, noise_kind: held}
engine: {compile: true}
