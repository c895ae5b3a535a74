"""MATLAB's files: an interpreter for the subset of .m that data files use, and .mat."""
