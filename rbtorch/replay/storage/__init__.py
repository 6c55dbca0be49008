"""How rows are laid out, written and saved. It knows nothing of batches or episodes."""
