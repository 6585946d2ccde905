"""The commands that validate and calibrate: each plant's job on a sweep's workers, and a store."""
