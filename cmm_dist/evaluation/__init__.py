"""Run a trained model: solve puzzles, score them and measure dynamics. It needs no DeepSpeed."""
