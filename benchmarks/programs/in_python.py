"""python -m benchmarks.programs.in_python FOLDER PROGRAM: impute as FOLDER/task.json says. See exchange.py.

Each program imports only what it needs, so that its peak memory is its own, and returns the call to be timed.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

Task = dict[str, Any]
Prepared = tuple[str, Callable[[], list[Any]]]  # the distribution, and a call that gives the completed tables


def scikit_learn(folder: Path, task: Task) -> Prepared:
    """IterativeImputer takes only numbers: categories go in as indicators, and the largest imputed one wins."""
    import pandas as pd
    from joblib import Parallel, delayed
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    holed = pd.read_csv(folder / "holed.csv")
    unordered = holed.columns[np.array(task["kinds"]) == "categorical"]
    parts = {name: holed[[name]] for name in holed}
    parts |= {name: pd.get_dummies(holed[name], dtype=float).mask(holed[name].isna()) for name in unordered}
    numbers = pd.concat(parts, axis=1)

    def impute(k: int) -> pd.DataFrame:
        imputer = IterativeImputer(
            sample_posterior=True, skip_complete=True, max_iter=task["iterations"] or 10, random_state=task["seed"] + k
        )
        centre, spread = numbers.mean().to_numpy(), numbers.std().replace(0, 1).to_numpy()
        scaled = imputer.fit_transform((numbers.to_numpy() - centre) / spread)
        drawn = pd.DataFrame(centre + spread * scaled, columns=numbers.columns)
        return pd.DataFrame({n: drawn[n].idxmax(axis=1) if n in unordered else drawn[n][n] for n in holed})

    return "scikit-learn", lambda: Parallel(task["cores"])(map(delayed(impute), range(task["imputations"])))


def miceforest(folder: Path, task: Task) -> Prepared:
    import pandas as pd
    from miceforest import ImputationKernel

    holed = pd.read_csv(folder / "holed.csv")
    holed = holed.astype(dict.fromkeys(holed.columns[np.isin(task["kinds"], ["binary", "categorical"])], "category"))
    # Its default matches on log odds, and fails where a category is predicted with certainty.
    matching = {name: "fast" if holed[name].dtype == "category" else "normal" for name in holed}

    def impute() -> list[pd.DataFrame]:
        count = task["imputations"]
        options = {"mean_match_strategy": matching, "save_all_iterations_data": False, "random_state": task["seed"]}
        kernel = ImputationKernel(holed, num_datasets=count, **options)
        kernel.mice(task["iterations"] or 5, num_threads=task["cores"])
        return [kernel.complete_data(k) for k in range(count)]

    return "miceforest", impute


def survey_kit(folder: Path, task: Task) -> Prepared:
    """Its `simple_model`: LightGBM for numbers and binary items, and a random forest for categories."""
    import polars as pl
    from survey_kit.imputation.srmi import SRMI
    from survey_kit.imputation.variable import Variable

    holed = pl.read_csv(folder / "holed.csv", infer_schema=False).cast(pl.Float64)
    unordered = [name for name, kind in zip(holed.columns, task["kinds"], strict=True) if kind == "categorical"]
    holed = holed.cast(dict.fromkeys(unordered, pl.Int32))

    def impute() -> list[Any]:
        model = SRMI.simple_model(
            holed.with_row_index("row"),
            index="row",
            classes=dict.fromkeys(unordered, Variable.Class.unordered_categorical),
            categorical_predictors=unordered,
            replication=SRMI.Replication(
                n_implicates=task["imputations"], n_iterations=task["iterations"] or 5, seed=task["seed"]
            ),
            parallel=SRMI.Parallel(enabled=False),
            storage=SRMI.Storage(path_model=str(folder / "model")),
        )
        model.run()
        return [table.lazy().collect().sort("row").cast(pl.Float64).to_pandas() for table in model.df_implicates]

    return "survey-kit", impute


def ours(folder: Path, task: Task, form: str) -> Prepared:
    import polars as pl

    import gerbil

    from ..imputing import FORMS

    holed = pl.read_parquet(folder / "holed.parquet")
    options = task["arguments"] | FORMS[form] | {"seed": task["seed"]}
    gerbil.impute(holed.head(500), **options, imputations=1, iterations=2)  # loads the compiled kernels

    def impute() -> list[pl.DataFrame]:
        count = task["imputations"]
        result = gerbil.impute(holed, **options, imputations=count, iterations=task["iterations"] or "auto")
        return [result.completed(k + 1) for k in range(count)]

    return "gerbil-pipeline", impute


def main(folder: Path, program: str) -> None:
    task = json.loads((folder / "task.json").read_text())
    peer = {"scikit-learn": scikit_learn, "miceforest": miceforest, "survey-kit": survey_kit}.get(program)
    distribution, impute = peer(folder, task) if peer else ours(folder, task, program)
    (folder / "started").write_text(version(distribution))
    clock = time.process_time if task["cores"] == 1 else time.perf_counter
    began = clock()
    tables = impute()
    seconds = clock() - began
    for k, table in enumerate(tables, 1):
        if peer:
            table.to_csv(folder / f"completed-{k}.csv", index=False)
        else:
            table.write_parquet(folder / f"completed-{k}.parquet")
    (folder / "seconds").write_text(str(seconds))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
