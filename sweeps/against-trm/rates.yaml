# Chooses the rates of laptop.yaml, in shorter runs, on puzzles set aside from training.
base: sudoku_laptop
out: runs/against-trm/rates
settings:
  data.path: data/sudoku-held
  run: {compare_with: null, eval_from: null, eval_every: 0}
variants:
  TRM:
    model: {initial_state: fixed, noise.sigma: 0}
    loss.terms: {rep_x: 0, rep_z: 0, equil_z: 0}
    train.max_steps: 700
  CMM: {train.max_steps: 673}
grid: {optim.lr: [5.0e-3, 1.0e-2, 2.0e-2]}
