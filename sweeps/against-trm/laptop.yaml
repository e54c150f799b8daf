# The CMM against TRM on Sudoku-Extreme, with the network and the recipe of sudoku_laptop, at equal
# FLOPs. Each side has its best rate in rates.yaml.
base: sudoku_laptop
out: runs/against-trm/laptop
seeds: [0, 1, 2]
settings:
  data.path: data/sudoku-held
  run: {compare_with: null, eval_from: null, eval_every: 2000}
  eval: {limit: 128, extra_clues: 0}
variants:
  TRM:
    model: {initial_state: fixed, noise.sigma: 0}
    loss.terms: {rep_x: 0, rep_z: 0, equil_z: 0}
    optim.lr: 1.0e-2
    train.max_steps: 10000
  CMM: {optim.lr: 1.0e-2, train.max_steps: 9620}
score: {split: test, segments: 16, limit: 1000, dynamics: 0}
