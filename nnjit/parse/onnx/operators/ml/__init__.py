"""The domain `ai.onnx.ml`, which scikit-learn, LightGBM and XGBoost are exported to.

Its specification says little, and exporters rely on what ONNX Runtime does, so that is the meaning.
Class names have become numbers before a node gets here: see `parse/onnx/labels.py`.
"""

from nnjit.parse.onnx.operators.ml import distances, encoders, features, linear, svm, trees

__all__ = ["distances", "encoders", "features", "linear", "svm", "trees"]
