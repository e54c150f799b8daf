# Chooses the rates of laptop.yaml, in shorter runs, by the right cells of validation puzzles.
base: sudoku_cmm
out: runs/against-trm/rates
settings:
  run: {compare_with: null, eval_from: null, eval_every: 0}
  eval.limit: 0
variants:
  TRM:
    model.initial_state: fixed
    loss.terms.rest_z: 0
    train.max_steps: 1000
  CMM: {train.max_steps: 997}
grid: {optim.lr: [3.0e-3, 6.0e-3, 1.2e-2]}
score: {segments: 1, limit: 512, dynamics: 0}
