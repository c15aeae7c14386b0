from swfjax.inference.bounds import at_means

__all__ = ["at_means"]
