"""Learners: each turns what it has seen into means for the oracle, and so into a policy."""

from swfjax.learners.empirical_bayes import EmpiricalBayes
from swfjax.learners.guarded import Guarded
from swfjax.learners.protocol import Learner
from swfjax.learners.simple import Fixed, Greedy
from swfjax.learners.thompson import Thompson
from swfjax.learners.tracking import Tracking
from swfjax.learners.ucb import UCB

__all__ = ["UCB", "EmpiricalBayes", "Fixed", "Greedy", "Guarded", "Learner", "Thompson", "Tracking"]
