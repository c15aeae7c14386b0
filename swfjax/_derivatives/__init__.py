"""The derivative of a sampled run. All of it is traced only when a derivative is taken.

With the draws held fixed, a derivative would miss that parameters change who is served
(`sampling`), and that a policy may jump (`jumps`). These supply both terms, and `probes` keeps
them from growing without bound.
"""
