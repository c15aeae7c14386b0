"""Populations: the distribution of each individual's utility, which the learner does not know."""

from swfjax.populations.changing import Changing, Replay, Tiring
from swfjax.populations.markov import Markov
from swfjax.populations.protocol import Population
from swfjax.populations.steady import Bernoulli, Beta, Empirical, Gaussian, standard

__all__ = [
    "Bernoulli",
    "Beta",
    "Changing",
    "Empirical",
    "Gaussian",
    "Markov",
    "Population",
    "Replay",
    "Tiring",
    "standard",
]
