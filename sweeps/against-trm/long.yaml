# short.yaml with five times the FLOPs.
base: small.yaml
out: runs/against-trm/long
seeds: [0, 1, 2, 3, 4]
variants:
  TRM:
    model: {initial_state: fixed, noise.sigma: 0}
    loss: {lm: stablemax, terms: {bce: 0.5, rep_x: 0, rep_z: 0, equil_z: 0}}
    optim.lr: 2.0e-2
    train.max_steps: 2500
  sudoku_512: {train.max_steps: 2340}
  sudoku_128_tied:
    loss: {balance.enabled: true, terms: {equil_x: 0.004}}
    train.max_steps: 2093
score: {split: test, segments: 16, limit: 500, dynamics: 0}
