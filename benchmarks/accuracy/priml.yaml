# The Sudoku recipe `exp004` of rekursiv-ai/priml at 5f170ff, in our trainer. It is narrowed from
# width 512 to 64, with a batch that suits one core, and AdamW's rate is raised to suit that size.
plugins: [benchmarks.accuracy.priml]
model:
  hidden_size: 64
  mixer: attention
  heads: 4
  qk_norm: true
  activation: normed
  expansion: 4
  inner_multiple: 64
  layers: 2
  h_cycles: 3
  l_cycles: 4
  gradient: last_cycle
  prefix_len: 1
  initial_state: fixed
  recursion: priml
act: {max_segments: 32, halting: bce}
train: {batch_size: 16}
loss: {lm: softmax, terms: {lm: 1, bce: 0.05, digit_counts: 0.3}}
optim:
  name: muon
  weight_decay: 0.005
  options:
    momentum: 0.6
    ns_steps: 3
    adjust_lr_fn: original
    adamw_lr: 1.0e-3
    adamw_weight_decay: 0.1
    min_side: 16
  clip_norm: 1
  warmup_steps: 0
  schedule: cosine
  final_ratio: 0
ema: {decay: 0.999}
solve: {segments: 32}
engine: {compile: true}
