"""Cross-validation and leave-one-out scores of fits."""
