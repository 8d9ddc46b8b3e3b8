"""Tables of people and things, beside iterated forests, IterativeImputer and miceforest."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import hide, installed, peak_bytes, publish, run, table, timed
from scipy.stats import gmean
from sklearn.datasets import load_iris
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_enr import ENRCompleter

# Each table's file, and the column that a regression is to predict from the filled others.
TARGETS = {
    "penguins": "body_mass_g",
    "mpg": "mpg",
    "concrete": "strength",
    "airfoil": "sound",
    "california": "median_house_value",
    "wine_white": "quality",
    "diamonds": "price",
    "letter": "yedge",
    "nhanes": "BPSysAve",
    "adult": "hours",
}
HIDDEN = 0.2
ROUNDS = 3
TREES = 50

Imputer = Callable[[pd.DataFrame], pd.DataFrame]


def real_tables(options: Namespace) -> Iterator[tuple[str, pd.DataFrame, str]]:
    """Each with its name and its target. Text comes as categories."""
    if options.quick:
        iris = load_iris(as_frame=True).frame.astype({"target": str}).astype({"target": "category"})
        yield "iris", iris.sample(frac=1, random_state=0, ignore_index=True), "petal width (cm)"
        return
    for name, target in TARGETS.items():
        if options.only.lower() not in name:
            continue
        path = options.data and options.data / "tables" / f"{name}.csv.gz"
        if not (path and path.exists()):
            print(f"(tables/{name}.csv.gz is not in --data, so it is left out.)")
            options.publish = False
            continue
        data = pd.read_csv(path).dropna(subset=target, ignore_index=True)
        texts = data.select_dtypes(exclude="number").columns
        yield name, data.astype(dict.fromkeys(texts, "category")), target


def categories_of(data: pd.DataFrame) -> list[str]:
    return list(data.select_dtypes("category"))


def ours(data: pd.DataFrame) -> pd.DataFrame:
    return ENRCompleter(fill_categories=True, random_state=0).fit_transform(data)


def means_and_modes(data: pd.DataFrame) -> pd.DataFrame:
    modes = {name: data[name].mode()[0] for name in categories_of(data)}
    return data.fillna(dict(data.mean(numeric_only=True)) | modes)


def forests(data: pd.DataFrame) -> pd.DataFrame:
    """The method of missForest, for a fixed number of rounds."""
    filled = means_and_modes(data)
    categories = categories_of(data)
    for name in list(data.columns[data.isna().any()]) * ROUNDS:
        if name in categories:
            forest = RandomForestClassifier(TREES)
        else:
            forest = RandomForestRegressor(TREES, max_features=0.4, min_samples_leaf=2)
        codes = {each: filled[each].cat.codes for each in categories}
        others = filled.assign(**codes).drop(columns=name).to_numpy(float)
        gaps = data[name].isna().to_numpy()
        forest.set_params(n_jobs=-1, random_state=0).fit(others[~gaps], filled[name][~gaps])
        filled.loc[gaps, name] = forest.predict(others[gaps])
    return filled


def iterative_imputer(data: pd.DataFrame) -> pd.DataFrame:
    """At its defaults, on the standardized numbers. Categories get their commonest level."""
    numbers = data.select_dtypes("number")
    scaler = StandardScaler().fit(numbers)
    scaled = IterativeImputer(random_state=0).fit_transform(scaler.transform(numbers))
    filled = means_and_modes(data)
    filled[numbers.columns] = scaler.inverse_transform(scaled)
    return filled


def mice_forest(data: pd.DataFrame) -> pd.DataFrame:
    """With its predictions as fills. By default it draws them, which no error would favour."""
    import miceforest

    # LightGBM refuses some characters in names.
    renamed = data.set_axis([f"x{k}" for k in range(data.shape[1])], axis=1)
    kernel = miceforest.ImputationKernel(renamed, mean_match_candidates=0, random_state=0)
    kernel.mice(ROUNDS)
    return kernel.complete_data().set_axis(data.columns, axis=1)


def scores(filled: pd.DataFrame, truth: pd.DataFrame, hidden: pd.DataFrame, y: Any) -> list[float]:
    """The RMSE in standard deviations, the share of wrong categories, and a regression's R^2."""
    categories = categories_of(truth)
    numbers = truth.columns.difference(categories)
    errors = (filled[numbers] - truth[numbers]) / truth[numbers].std()
    rmse = np.sqrt(np.mean(errors.to_numpy(float)[hidden[numbers].to_numpy()] ** 2))
    differs = filled[categories].to_numpy(object) != truth[categories].to_numpy(object)
    wrong = differs[hidden[categories].to_numpy()].mean() if categories else np.nan
    regression = make_pipeline(StandardScaler(), RidgeCV())
    folds = KFold(5, shuffle=True, random_state=0)
    return [rmse, wrong, cross_val_score(regression, pd.get_dummies(filled), y, cv=folds).mean()]


def tables(options: Namespace) -> None:
    imputers: dict[str, Imputer] = {"sklearn_enr": ours}
    if not options.quick:
        imputers["Forests"] = forests
    imputers["IterativeImputer"] = iterative_imputer
    if not options.quick and installed(options, "miceforest"):
        imputers["miceforest"] = mice_forest
    imputers["Mean or mode"] = means_and_modes

    names = []
    results = []
    for name, data, target in real_tables(options):
        truth = data.drop(columns=target)
        hidden = truth.notna() & (np.random.default_rng(0).random(truth.shape) < HIDDEN)
        given = truth.mask(hidden).astype(dict.fromkeys(truth.select_dtypes("number"), float))
        row = []
        for impute in imputers.values():
            filled, seconds = timed(impute, given)
            row.append([*scores(filled, truth, hidden, data[target]), seconds])
        names.append(f"{name}, {len(truth):,} x {truth.shape[1]}")
        results.append(row)
    if not results:
        return

    titles = ["RMSE of numbers", "Wrong categories", "R² of a regression", "Seconds"]
    blocks = []
    for title, figures in zip(titles, np.moveaxis(results, 2, 0), strict=True):
        applies = ~np.isnan(figures).all(axis=1)
        rows = [[name, *row] for name, row, ok in zip(names, figures, applies, strict=True) if ok]
        if title.startswith("R²"):
            rows.append(["**Mean**", *figures.mean(axis=0)])
        elif applies.any():
            rows.append(["**Geometric mean**", *gmean(figures[applies])])
        blocks.append(table([title, *imputers], rows))
    packages = ["miceforest"] if "miceforest" in imputers else []
    publish(options, "docs/benchmarks.md", "tables", *blocks, packages=packages)


def simulated(n_rows: int, n_columns: int) -> pd.DataFrame:
    """Columns that follow three causes along curves, with a fifth of the cells hidden."""
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((3, n_columns))
    causes = rng.standard_normal((n_rows, 3))
    values = np.tanh(causes @ loadings) + rng.normal(0, 0.2, (n_rows, n_columns))
    return pd.DataFrame(hide(values, HIDDEN)).add_prefix("x")


def table_size(options: Namespace) -> None:
    rows = []
    shapes = [(10_000, 20), (100_000, 20), (5000, 200), (500, 2000), (500, 20_000)]
    for n_rows, n_columns in [(200, 20)] if options.quick else shapes:
        data = simulated(n_rows, n_columns)
        model, fit_seconds = timed(ENRCompleter(random_state=0).fit, data)
        transform_seconds = timed(model.transform, data)[1]
        one_row = np.median([timed(model.transform, data[k : k + 1])[1] for k in range(30)])
        peak = peak_bytes(ENRCompleter(random_state=0).fit_transform, data) / 1e6
        name = f"{n_rows:,} x {n_columns:,}"
        rows.append([name, fit_seconds, transform_seconds, 1000 * one_row, peak])
    header = ["Table", "`fit` (s)", "`transform` (s)", "`transform` of one row (ms)", "Peak MB"]
    publish(options, "docs/benchmarks.md", "table_size", table(header, rows))


if __name__ == "__main__":
    run(__doc__, [tables, table_size])
