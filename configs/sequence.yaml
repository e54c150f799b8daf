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
  layers: 1
  h_cycles: 2
  l_cycles: 1
  gradient: all_cycles
  prefix_len: 0
act: {max_segments: 2}
train: {batch_size: 64, max_steps: 12000}
loss: {lm: softmax, terms: {lm: 1, bce: 0.1}}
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
solve: {segments: 2}  # it loses its answers if it runs on
engine: {compile: false}
