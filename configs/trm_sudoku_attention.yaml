# TRM with attention on Sudoku-Extreme, 7M parameters. Its published accuracy: 74.7%.
base: trm_sudoku.yaml
run: {dir: runs/trm_sudoku_attention}
model: {mixer: attention}
