"""A random linear model, and the textbook answers for it."""

from types import SimpleNamespace

import numpy as np


def random_covariance(random, size, scale=1.0):
    root = random.standard_normal((size, size + 3))
    return scale * root @ root.T / size


def linear_problem(seed, states=5, channels=3, frames=25):
    random = np.random.default_rng(seed)
    a = 0.95 * np.linalg.qr(random.standard_normal((states, states)))[0]
    h = random.standard_normal((channels, states))
    known = {
        "mean": random.standard_normal(states),
        "covariance": random_covariance(random, states),
        "process_noise": random_covariance(random, states, 0.05),
        "measurement_noise": random_covariance(random, channels, 0.2),
    }
    truth = [random.multivariate_normal(known["mean"], known["covariance"])]
    for _ in range(frames - 1):
        truth.append(random.multivariate_normal(a @ truth[-1], known["process_noise"]))
    noise = random.multivariate_normal(np.zeros(channels), known["measurement_noise"], frames)
    model = SimpleNamespace(transition=lambda x: a @ x, measure=lambda x: h @ x, a=a, h=h)
    return model, np.array(truth) @ h.T + noise, known


def kalman(model, measurements, known):
    """Means, covariances and NIS at each frame."""
    mean, p = known["mean"], known["covariance"]
    rows = [(mean, p, np.nan)]
    for y in measurements[1:]:
        mean, p = model.a @ mean, model.a @ p @ model.a.T + known["process_noise"]
        seen = ~np.isnan(y)
        h, residual = model.h[seen], (y - model.h @ mean)[seen]
        inverse = np.linalg.inv(h @ p @ h.T + known["measurement_noise"][seen][:, seen])
        gain = p @ h.T @ inverse
        mean, p = mean + gain @ residual, p - gain @ h @ p
        rows.append((mean, p, residual @ inverse @ residual))
    return [np.array(column) for column in zip(*rows, strict=True)]
