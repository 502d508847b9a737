"""What both halves share: checks, limits, option values, errors and files of tensors."""
