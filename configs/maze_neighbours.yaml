# The shipped model maze-neighbours. It is not the paper's model: a cell hears its neighbours, and
# it learns on windows of the training mazes, from labels that follow a wave.
data: {path: data/maze, task: maze}
run: {dir: runs/maze_neighbours, log_every: 100, eval_every: 4000, checkpoint_every: 4000}
model:
  mixer: neighbours
  hidden_size: 32
  expansion: 2
  layers: 1
  h_cycles: 4
  l_cycles: 1
  gradient: all_cycles
  prefix_len: 0
  noise: {kind: additive, sigma: 0.2}
act: {max_segments: 16, exploration: 1}
train: {batch_size: 16, window: 12, max_steps: 24000}
loss: {lm: softmax, lm_knee: 0.003, terms: {lm: 0, wave: 100}}
optim:
  name: muon
  lr: 1.0e-2
  weight_decay: 0.01
  clip_norm: 1
  warmup_steps: 100
  schedule: cosine
  final_ratio: 0.02
ema: {decay: 0.998}
eval: {limit: 96, segments: 16}  # fewer segments than at test time, to keep evaluations short
solve: {h_cycles: 16, segments: 128}
engine: {compile: true}
