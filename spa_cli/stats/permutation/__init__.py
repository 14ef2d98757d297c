"""Counting permutations: the draws, the kernel that scores them, and the stages of a count."""
