# sudoku_128 with identical layers, 0.26M parameters. The paper's accuracy: 85.4%.
base: sudoku_128.yaml
run: {dir: runs/sudoku_128_tied}
model: {tie_layers: true}
