"""What is measured on a brain's label map."""
