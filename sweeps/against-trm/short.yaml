# The CMM presets' objectives against TRM. Each gets the steps that the same FLOPs buy, by `cmm plan`.
base: small.yaml
out: runs/against-trm/short
seeds: [0, 1, 2, 3, 4]
variants:
  TRM:
    model: {initial_state: fixed, noise.sigma: 0}
    loss: {lm: stablemax, terms: {bce: 0.5, rep_x: 0, rep_z: 0, equil_z: 0}}
    optim.lr: 2.0e-2
    train.max_steps: 500
  sudoku_512: {train.max_steps: 468}
  sudoku_128_tied:
    loss: {balance.enabled: true, terms: {equil_x: 0.004}}
    train.max_steps: 418
  # These two have half the preset's equilibrium.
  sudoku_512 with return_z: {loss.terms: {equil_z: 0.2, return_z: 1}, train.max_steps: 405}
  sudoku_512 on half the FLOPs: {loss.terms.equil_z: 0.2, train.max_steps: 234}
score: {split: test, segments: 16, limit: 500, hold: 50, solved_states: 12, dynamics: 0}
