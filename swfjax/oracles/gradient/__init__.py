"""The gradient oracle, which serves any monotone concave welfare function."""
