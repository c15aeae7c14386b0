"""The paper's experiments, and a check of its claims."""
