"""Use a trained model: store, import, evaluate, solve. Nothing here needs the training engine."""
