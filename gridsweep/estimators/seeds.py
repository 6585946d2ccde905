"""Random streams that depend on labels alone, and never on job order or worker count."""

import hashlib
import json

import numpy as np


def seed_for(*labels: str | int) -> np.random.SeedSequence:
    digest = hashlib.sha256(json.dumps(labels).encode()).digest()
    return np.random.SeedSequence(int.from_bytes(digest[:16]))


def random_for(*labels: str | int) -> np.random.Generator:
    return np.random.default_rng(seed_for(*labels))
