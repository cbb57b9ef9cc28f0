"""Small fits trained at once, as one batched network, so that they share the overhead of each step."""
