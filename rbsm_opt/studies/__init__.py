"""Experiments on methods and papers: compare, suite and replicate."""
