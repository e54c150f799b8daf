"""What training minimises. The paper's loss is in `terms.py`."""
