"""`sionna-mbdf train`: learning a detector's weights on a built-in link, and their file."""
