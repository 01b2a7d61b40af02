"""What patches nnU-Net, and what it finds there: the reader, the preprocessor and the planners."""
