"""The power of a study that is yet to be run, by formula or by simulation."""
