"""The joint posterior against the exact one, by the accuracy of a classifier that tells their draws apart (C2ST)."""

import warnings

import numpy as np
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

DRAWS = 10_000


def c2st(draws, exact):
    """Return that of a network with two layers of ten units for each parameter, as Lueckmann and others chose it.

    It stops early and has two folds, where theirs runs on and has five.
    """
    size = min(len(draws), len(exact))
    both = (np.vstack([draws[:size], exact[:size]]) - exact.mean(axis=0)) / exact.std(axis=0)
    width = 10 * both.shape[1]
    classifier = MLPClassifier(
        (width, width), max_iter=300, early_stopping=True, n_iter_no_change=20, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        folds = KFold(2, shuffle=True, random_state=0)
        return cross_val_score(classifier, both, np.repeat([0, 1], size), cv=folds).mean()
