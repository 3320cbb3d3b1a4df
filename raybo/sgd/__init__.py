"""Multi-start SGD: the SGD-GP model of where a run ends, and the Most Likely to Succeed rule."""
