"""Workers under SLURM: as jobs of their own, or as the tasks of one allocation."""
