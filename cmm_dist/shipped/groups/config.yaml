format_version: 1
task: groups
size: 9
options:
  cells: 81
  memberships: 261
  kinds: sudoku,sudoku,sudoku,jigsaw,jigsaw,diagonal,latin,sudoku:6,colouring:50,flat:50,flat:36,colouring:28:4
model:
  hidden_size: 32
  h_cycles: 32
  l_cycles: 1
  layers: 1
  h_layers: 0
  tie_layers: false
  mixer: groups
  options: {}
  heads: null
  positions: auto
  rope_theta: 10000.0
  expansion: 2.0
  inner_multiple: 256
  activation: silu
  halting_head: plain
  norm_eps: 1.0e-05
  prefix_len: 0
  prefix_width: null
  initial_state: input
  gradient: all_cycles
  euler_step: 1.0
  noise:
    kind: held
    sigma: 0.15
halting: confident
solve:
  segments: 4
  restarts: 256
  noise: 0.25
  noise_kind: held
notes:
  step: 3000
  source: generated
  scores:
    split: validation
    segments: 2
    puzzles: 64
    exact: 0.515625
    valid: 0.515625
    cell: 0.8533215755437977
    blank_cell: 0.7985466289866774
    lost: 0.0
    halting: 0.515625
checksum: 7207ddc178d7020ab72988652598c2385c28889f04fa6ebdaa0c63a84dfaa7e1
