# The NSDE CMM with AlgGradNorm on Sudoku-Extreme. The paper's accuracy: 91.7%.
base: sudoku_512.yaml
run: {dir: runs/sudoku_512_balanced}
act: {max_segments: 3}
train: {segments_per_batch: 3, segments_per_step: 12}
loss:
  balance: {enabled: true}
optim: {name: adamw, eps: 1.0e-14, weight_decay: 2}
