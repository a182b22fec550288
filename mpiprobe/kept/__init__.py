"""A factor that is kept for many matrices on one pattern: what `mpiprobe.factor` runs on."""
