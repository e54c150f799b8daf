# The same comparison on 60 puzzles, where the network overfits.
base: small.yaml
out: runs/against-trm/scarce
settings: {data.path: data/sudoku6_scarce}
variants:
  TRM:
    model: {initial_state: fixed, noise.sigma: 0}
    loss: {lm: stablemax, terms: {bce: 0.5, rep_x: 0, rep_z: 0, equil_z: 0}}
    optim.lr: 2.0e-2
    train.max_steps: 1000
  sudoku_512: {train.max_steps: 936}
score: {split: test, segments: 16, limit: 500, dynamics: 0}
