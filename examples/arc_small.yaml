# A small TRM on ARC tasks of at most 10x10 cells. On a CPU, the preset arc_laptop learns far more.
base: trm_arc
data: {path: data/arc_small}
run: {dir: runs/arc_small, eval_every: 2000, log_every: 200}
model: {hidden_size: 64, heads: 4, h_cycles: 1, l_cycles: 2, prefix_len: 4, prefix_width: 256}
act: {max_segments: 2}
train: {batch_size: 32, micro_batch_size: null, max_minutes: 61}
optim: {name: adamw, lr: 2.0e-3, warmup_steps: 200}
eval: {segments: 2}
engine: {activation_checkpointing: false}
