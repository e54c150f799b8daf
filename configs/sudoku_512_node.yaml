# The NODE CMM (no noise) on Sudoku-Extreme. The paper's accuracy: 91.6%.
base: sudoku_512.yaml
run: {dir: runs/sudoku_512_node}
model:
  noise: {sigma: 0}
train: {segments_per_batch: 2, segments_per_step: 4}
# 1e-4, falling to 5e-5 at epoch 30,000, then 3e-5.
optim: {lr: 1.0e-4, schedule: exponential, decay_epochs: 30000, decay_ratio: 0.5, final_ratio: 0.3}
