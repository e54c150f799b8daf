# HRM on Sudoku-Extreme, 27M parameters. Its published accuracy: 55.0%.
base: trm_sudoku_attention.yaml
run: {dir: runs/hrm_sudoku}
model: {layers: 4, h_layers: 4, h_cycles: 2, l_cycles: 2, prefix_len: 1, gradient: last_step}
act: {halting: q_learning}
ema: {decay: 0}
