"""scikit-learn, LightGBM and XGBoost models, trained on small data and exported as users do."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime

from benchmarks.models import FOLDER

Data = tuple[np.ndarray, np.ndarray]
_OPSETS = {"": 18, "ai.onnx.ml": 3}


@cache
def data(name: str) -> Data:
    """Features and targets."""
    from sklearn import datasets

    random = np.random.default_rng(0)
    match name:
        case "names":
            iris = datasets.load_iris()
            return iris.data.astype("f4"), iris.target_names[iris.target]
        case "yes or no":
            x, y = data("breast_cancer")
            return x, np.array(["no", "yes"])[y]
        case "gaps":
            x, y = data("breast_cancer")
            return np.where(random.random(x.shape) < 0.15, np.nan, x), y
        case "double":
            x, y = datasets.load_diabetes(return_X_y=True)
            return x, y
        case "double wine":
            return datasets.load_wine(return_X_y=True)
        case "categories":
            x = random.integers(0, 12, (1500, 5))
            return x.astype("f4"), (np.isin(x[:, 0], (1, 4, 7, 9)) ^ (x[:, 1] % 3 == 0)).astype(int)
        case "integers":
            x, y = data("categories")
            return x.astype("i8"), y
        case "counts":
            x, y = data("diabetes")
            return x, np.round(y / 30)
        case "two targets":
            x, y = data("diabetes")
            return x, np.stack([y, 100 * x[:, 0] - y / 2], 1)
        case "many labels":
            x, y = datasets.make_multilabel_classification(300, random_state=0)
        case "large":
            x, y = datasets.make_classification(
                12_000, 30, n_informative=20, flip_y=0.1, random_state=0
            )
        case _:
            x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return x.astype("f4"), y


@dataclass(frozen=True)
class Recipe:
    make: Callable[[], Any]
    data: str
    options: dict[str, Any] = field(default_factory=dict)
    """skl2onnx's, for the last step."""


def _step(name: str, **parameters: Any) -> Callable[[], Any]:
    """An estimator by its class's name. A parameter that is such a function is called too."""

    def make() -> Any:
        import lightgbm
        import xgboost
        from sklearn.utils import all_estimators

        known = dict(all_estimators()) | vars(lightgbm) | vars(xgboost)
        estimator = known[name](**{k: x() if callable(x) else x for k, x in parameters.items()})
        quiet = {"verbose": -1} if name.startswith("LGBM") else {}
        settings = {"random_state": 0, "n_jobs": 1}
        own = {k: x for k, x in settings.items() if k in estimator.get_params()}
        return estimator.set_params(**own, **quiet)

    return make


def _pipeline(*steps: Callable[[], Any]) -> Callable[[], Any]:
    def make() -> Any:
        from sklearn.pipeline import make_pipeline

        return make_pipeline(*(step() for step in steps))

    return make


def _scaled(name: str, **parameters: Any) -> Callable[[], Any]:
    return _pipeline(_step("StandardScaler"), _step(name, **parameters))


def _members(*names: str) -> Callable[[], Any]:
    return lambda: [(name, _step(name)()) for name in names]


def _columns() -> Any:
    from sklearn.compose import make_column_transformer

    encoder, scaler = _step("OneHotEncoder", handle_unknown="ignore"), _step("MinMaxScaler")
    return make_column_transformer((encoder(), [0, 1]), (scaler(), [2, 3, 4]))


def _plain(data: str, names: str, **options: Any) -> dict[str, Recipe]:
    return {f"{name}, {data}": Recipe(_step(name), data, options) for name in names.split()}


TIMED = {
    "Logistic regression": Recipe(_scaled("LogisticRegression"), "breast_cancer"),
    "MLP pipeline": Recipe(_scaled("MLPClassifier", hidden_layer_sizes=(64, 32)), "digits"),
    "SVM": Recipe(_scaled("SVC"), "breast_cancer"),
    "SVM with probabilities": Recipe(_step("SVC", probability=True), "digits"),
    "Random forest": Recipe(_step("RandomForestClassifier"), "breast_cancer"),
    "Random forest, 10 classes": Recipe(_step("RandomForestClassifier"), "digits"),
    "Random forest, 500 trees of depth 20": Recipe(
        _step("RandomForestClassifier", n_estimators=500, max_depth=20, max_samples=0.4), "large"
    ),
    "LightGBM": Recipe(_step("LGBMClassifier"), "large"),
    "XGBoost": Recipe(_step("XGBClassifier"), "large"),
}
_LOGISTIC = _step("LogisticRegression")
_MIXED = _members("LogisticRegression", "DecisionTreeClassifier", "GaussianNB")
RECIPES = {
    **TIMED,
    **_plain("names", "LogisticRegression LinearSVC SVC RandomForestClassifier MLPClassifier"),
    **_plain("names", "GaussianNB KNeighborsClassifier AdaBoostClassifier BaggingClassifier"),
    **_plain("names", "LGBMClassifier LinearDiscriminantAnalysis QuadraticDiscriminantAnalysis"),
    **_plain("yes or no", "DecisionTreeClassifier GradientBoostingClassifier RidgeClassifier"),
    **_plain("wine", "ExtraTreesClassifier GradientBoostingClassifier XGBClassifier NuSVC"),
    **_plain("wine", "HistGradientBoostingClassifier SGDClassifier Perceptron"),
    **_plain("digits", "MultinomialNB BernoulliNB ComplementNB PCA TruncatedSVD KMeans"),
    **_plain("gaps", "LGBMClassifier XGBClassifier HistGradientBoostingClassifier"),
    **_plain("gaps", "RandomForestClassifier SimpleImputer KNNImputer"),
    **_plain("diabetes", "LinearRegression Ridge Lasso BayesianRidge HuberRegressor SVR NuSVR"),
    **_plain("diabetes", "LinearSVR MLPRegressor KNeighborsRegressor DecisionTreeRegressor"),
    **_plain("diabetes", "RandomForestRegressor GradientBoostingRegressor AdaBoostRegressor"),
    **_plain("diabetes", "HistGradientBoostingRegressor LGBMRegressor XGBRegressor PLSRegression"),
    **_plain("counts", "PoissonRegressor"),
    **_plain("two targets", "LinearRegression ExtraTreesRegressor"),
    **_plain("many labels", "MLPClassifier"),
    **_plain("double", "LinearRegression GaussianProcessRegressor"),
    # ONNX Runtime does not load these with their ZipMap.
    **_plain("double wine", "LogisticRegression MLPClassifier", zipmap=False),
    **_plain("many labels", "DecisionTreeClassifier", zipmap=False),
    **_plain("wine", "RobustScaler MaxAbsScaler Normalizer Binarizer"),
    **_plain("wine", "PolynomialFeatures PowerTransformer SelectKBest VarianceThreshold"),
    **_plain("wine", "OneClassSVM GaussianMixture LocalOutlierFactor"),
    **_plain("integers", "OneHotEncoder OrdinalEncoder CategoricalNB RandomForestClassifier"),
    "IsolationForest": Recipe(_step("IsolationForest", n_estimators=20), "wine"),
    "KBinsDiscretizer": Recipe(_step("KBinsDiscretizer", encode="onehot-dense"), "wine"),
    "SVC, polynomial": Recipe(_scaled("SVC", kernel="poly", coef0=1, probability=True), "names"),
    "SVC, sigmoid": Recipe(_scaled("SVC", kernel="sigmoid", probability=True), "yes or no"),
    "SVC, linear": Recipe(_scaled("SVC", kernel="linear"), "wine"),
    "Columns encoded and scaled": Recipe(_pipeline(_columns, _LOGISTIC), "categories"),
    "Imputed and scaled": Recipe(
        _pipeline(_step("SimpleImputer"), _step("StandardScaler"), _LOGISTIC), "gaps"
    ),
    "Neighbours by CDist": Recipe(_step("KNeighborsClassifier"), "wine", {"optim": "cdist"}),
    "No ZipMap": Recipe(_step("RandomForestClassifier"), "names", {"zipmap": False}),
    "A column for each class": Recipe(_LOGISTIC, "names", {"zipmap": "columns"}),
    "With the classes as an output": Recipe(
        _LOGISTIC, "names", {"zipmap": False, "output_class_labels": True}
    ),
    "Raw scores": Recipe(_step("GradientBoostingClassifier"), "yes or no", {"raw_scores": True}),
    "With the leaves as an output": Recipe(
        _step("RandomForestRegressor", n_estimators=5), "diabetes", {"decision_leaf": True}
    ),
    "OneVsRestClassifier": Recipe(_step("OneVsRestClassifier", estimator=_LOGISTIC), "names"),
    "OneVsOneClassifier": Recipe(_step("OneVsOneClassifier", estimator=_LOGISTIC), "wine"),
    "CalibratedClassifierCV": Recipe(_step("CalibratedClassifierCV"), "names"),
    "VotingClassifier": Recipe(
        _step("VotingClassifier", estimators=_MIXED, voting="soft", flatten_transform=False),
        "names",
    ),
    "StackingClassifier": Recipe(_step("StackingClassifier", estimators=_MIXED), "names"),
    "MultiOutputClassifier": Recipe(
        _step("MultiOutputClassifier", estimator=_LOGISTIC), "many labels", {"zipmap": False}
    ),
    "LGBMClassifier, categories": Recipe(
        _step("LGBMClassifier", categorical_column=[0, 1], n_estimators=30), "categories"
    ),
    "LGBMRegressor, Poisson": Recipe(_step("LGBMRegressor", objective="poisson"), "counts"),
    "LGBMClassifier, zero as missing": Recipe(
        _step("LGBMClassifier", zero_as_missing=True, n_estimators=30), "digits"
    ),
    "XGBRFClassifier": Recipe(_step("XGBRFClassifier"), "breast_cancer"),
}


def rows(name: str) -> np.ndarray:
    """Some hundreds of the rows that it was trained on."""
    x = data(RECIPES[name].data)[0]
    return np.ascontiguousarray(x[:: max(1, len(x) // 200)])


def path(name: str) -> Path:
    stem = "".join(x if x.isalnum() else "_" for x in name.replace(", ", "_"))
    file = FOLDER / "estimators" / f"{stem}.onnx"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings(action="ignore"):
            onnx.save(_exported(RECIPES[name]), file)
    return file


def session(model: onnx.ModelProto) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    # With more threads it adds a forest's trees in another order, which can break a tie.
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    return onnxruntime.InferenceSession(model.SerializeToString(), options)


def _exported(recipe: Recipe) -> onnx.ModelProto:
    import onnxmltools
    import skl2onnx
    from onnxmltools.convert.common.data_types import FloatTensorType

    x, y = data(recipe.data)
    estimator = recipe.make()
    if "novelty" in estimator.get_params():
        estimator.set_params(novelty=True)
    estimator.fit(x, y)
    library = type(estimator).__module__.partition(".")[0]
    if library == "sklearn":
        options = {id(estimator): recipe.options} if recipe.options else None
        return skl2onnx.to_onnx(estimator, x[:1], options=options, target_opset=_OPSETS)
    types = [("X", FloatTensorType([None, x.shape[1]]))]
    return getattr(onnxmltools, f"convert_{library}")(estimator, initial_types=types)
