"""Fit the ground filter's weights to generated landscapes, and write them into the package.

    python benchmarks/fit_ground.py

It takes about a quarter of an hour and 4 GB, and needs scikit-learn. No real data enter.
"""

import warnings

import numpy as np
from landscapes import surveyed_landscape
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from surfrec._threads import as_they_come
from surfrec.cameras.bare_earth.ground_features import GROUND, Returns
from surfrec.cameras.bare_earth.ground_filter import indices_of_lowest
from surfrec.cameras.bare_earth.lowest_returns import WEIGHTS, evaluate, first_guess, spacing_of

FITTED, LEFT_OUT = 1250, 100  # landscapes
SAMPLE = 1200  # returns of each
ROUNDS, LAYERS = 4, (64, 32)
RATES = (3e-3,) * 5 + (1e-3,) * 3 + (2e-4,) * 2  # of learning, in each pass


def sampled(seed, networks):
    """Return the features and the classes of some of a landscape's lowest returns, after the rounds so far."""
    survey = surveyed_landscape(seed)
    lowest = indices_of_lowest(survey.points)
    returns = Returns(survey.points[lowest], spacing_of(survey.points[lowest]))
    found = first_guess(len(returns))
    for network in networks:
        found = evaluate(network, returns.features(found))
    chosen = np.random.default_rng(seed).integers(len(returns), size=SAMPLE)
    return returns.features(found)[chosen], survey.classes[lowest][chosen]


def gathered(seeds, networks):
    return map(np.concatenate, zip(*as_they_come(lambda seed: sampled(seed, networks), seeds), strict=True))


def fitted(features, classes):
    mean, scale = features.mean(axis=0, dtype=float), np.maximum(features.std(axis=0, dtype=float), 0.1)
    standard = ((features - mean) / scale).astype(np.float32)
    model = MLPClassifier(LAYERS, alpha=0.02, batch_size=1000, max_iter=1, warm_start=True)
    model.set_params(random_state=np.random.RandomState(0))  # which then shuffles anew in each pass
    for rate in RATES:
        model.set_params(learning_rate_init=rate).fit(standard, classes)
    layers = [np.vstack(layer) for layer in zip(model.coefs_, model.intercepts_, strict=True)]
    layers[0][:-1] /= scale[:, None]
    layers[0][-1] -= mean @ layers[0][:-1]
    return layers


def main():
    warnings.simplefilter("ignore", ConvergenceWarning)
    networks = []
    for number in range(1, ROUNDS + 1):
        # Each round has new landscapes, on which the earlier rounds err as they will on real ones.
        network = fitted(*gathered(range(number * 10**4, number * 10**4 + FITTED), networks))
        features, classes = gathered(range(LEFT_OUT), networks)
        is_wrong = (evaluate(network, features)[:, GROUND] > 0.5) != (classes == GROUND)
        print(f"round {number}: {is_wrong.mean():.2%} of the lowest returns of other landscapes are wrong", flush=True)
        networks.append(network)
    np.savez(WEIGHTS, *(np.array(layers, np.float32) for layers in zip(*networks, strict=True)))


if __name__ == "__main__":
    main()
