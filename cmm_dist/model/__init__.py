"""The recursive network, in plain PyTorch. No code here knows about ranks."""
