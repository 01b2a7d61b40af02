"""Domain adaptation: one method a file, each an `Adaptation`."""
