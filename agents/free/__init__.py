"""The free exchange: the paper's algorithms, and belief propagation. It has no socket or clock."""
