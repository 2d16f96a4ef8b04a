"""A ceremony's process, which ends with the ceremony. Shares and the master seed exist nowhere else."""
