# The CMM against TRM on Sudoku-Extreme, with the network and the recipe of sudoku_cmm, at equal
# FLOPs. Each side has its best rate in rates.yaml. scripts/against_trm.py scores the runs.
base: sudoku_cmm
out: runs/against-trm/laptop
seeds: [0, 1, 2]
settings:
  run: {compare_with: null, eval_from: null, eval_every: 0}
  eval.limit: 0
variants:
  TRM:
    model.initial_state: fixed
    loss.terms.rest_z: 0
    optim.lr: 1.2e-2
    train.max_steps: 3200
  CMM: {optim.lr: 6.0e-3, train.max_steps: 3195}
