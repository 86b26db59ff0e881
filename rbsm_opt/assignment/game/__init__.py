"""GAME, which uses Graphs and Allocations to track Minimum Equilibrium prices (section 5.3), and its dual."""
