# The recipe of sudoku_laptop at the paper's size, 5M parameters, for GPUs. It has not been run in full.
base: sudoku_laptop.yaml
run: {dir: runs/sudoku_512_recipe, eval_from: 250, eval_every: 2000, checkpoint_every: 1000, compare_with: null}
model: {hidden_size: 512, expansion: 4, inner_multiple: 256}
act: {max_segments: 16}
train: {batch_size: 256, max_steps: 50000}
optim: {lr: 2.0e-3, warmup_steps: 200}
eval: {limit: 2000}
engine: {activation_checkpointing: true, compile: auto}
