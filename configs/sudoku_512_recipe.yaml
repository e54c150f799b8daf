# The token-MLP recipe of "Speed is Confidence" (Dillon, 2026) with the CMM's initial state, noise and
# loss terms, for one GPU and at most an hour. It has been run only scaled down: see docs/method.md.
data: {path: data/sudoku}
run:
  dir: runs/sudoku_512_recipe
  log_every: 50
  eval_from: 250
  eval_every: 1000
  checkpoint_minutes: 2
model:
  hidden_size: 512
  mixer: mlp
  activation: normed
  h_cycles: 6
  l_cycles: 9
  prefix_len: 1
  noise: {kind: additive, sigma: 0.01}
act: {max_segments: 16}
train:
  batch_size: 384
  micro_batch_size: 128  # for a 16 GB GPU; null needs 38 GB
  max_steps: 8000
  max_minutes: 55  # on a GPU that is too slow for the steps, the cosine follows the clock
loss:
  lm: softmax
  label_smoothing: 0.2
  terms: {lm: 1, bce: 0.05, rep_x: 4, rep_z: 0.1, equil_z: 0.4}
  repulsion_group: 4
  aux_stride: 8
optim:
  name: muon
  lr: 0.02
  weight_decay: 0.005
  options:
    momentum: 0.6
    ns_steps: 3
    adjust_lr_fn: original
    adamw_lr: 1.0e-4
    adamw_weight_decay: 1
    min_side: 16  # the output head, with its 11 rows, goes to AdamW
  clip_norm: 1
  warmup_steps: 0
  schedule: cosine
  follow_minutes: true
  final_ratio: 0
ema: {decay: 0.9}
eval: {limit: 384}
