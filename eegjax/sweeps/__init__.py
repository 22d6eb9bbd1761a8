"""Many runs at once: grids, the leakage audit, their launch on Slurm, and the reproduction of each paper."""
