"""Running jobs: workers, resources and SLURM."""
