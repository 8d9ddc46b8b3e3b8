"""Classify 8 x 8 digits that have lost half their pixels."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.impute import SimpleImputer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from sklearn_enr import ENRCompleter

X, y = load_digits(return_X_y=True)
X = np.where(np.random.default_rng(0).random(X.shape) < 0.5, np.nan, X)

for imputer in (SimpleImputer(), ENRCompleter(sample_shape=(8, 8), random_state=0)):
    accuracy = cross_val_score(make_pipeline(imputer, SVC()), X, y, cv=3).mean()
    print(f"{type(imputer).__name__}: accuracy {accuracy:.3f}")
