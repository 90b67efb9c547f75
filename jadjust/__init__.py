"""Differentiable least-squares adjustment for geodesy and surveying.

Names are imported on first use, so that `jadjust --help` does not pay for JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Problem": "engine.problem",
    "Group": "engine.problem",
    "solve": "engine.solve",
    "solve_batch": "engine.solve",
    "Conditions": "engine.conditions",
    "solve_conditions": "engine.solve",
    "root": "engine.roots",
    "models": "models",
    "compare": "studies.comparison",
    "Fit": "engine.fit",
    "Status": "engine.status",
    "Stop": "engine.stop",
    "Autodiff": "engine.linearizers",
    "Secant": "engine.linearizers",
    "Linearizer": "engine.linearizers",
    "Linearization": "engine.linearizers",
    "Robust": "engine.robust",
    "QDF": "engine.damping",
    "HampelLinear": "engine.damping",
    "Danish": "engine.damping",
    "Cutoff": "engine.damping",
    "Huber": "engine.damping",
    "Hampel": "engine.damping",
    "Tukey": "engine.damping",
    "Cauchy": "engine.damping",
    "IGG3": "engine.damping",
    "L1": "engine.damping",
    "Snooping": "engine.damping",
    "estimator": "engine.estimators",
    "study": "studies.montecarlo.running",
    "Study": "studies.montecarlo.result",
    "Checkpoint": "formats.study_checkpoint",
    "sequential": "engine.sequential",
    "SequentialState": "engine.sequential",
    "extend": "network.extension",
    "save_state": "formats.states",
    "load_state": "formats.states",
    "read_epochs": "formats.epoch_reader",
    "epochs": "studies.monitoring.run",
    "Monitoring": "studies.monitoring.result",
    "InputError": "errors",
    "NotSolvedError": "errors",
    "NotConvergedWarning": "errors",
    "read": "formats.reading",
    "write": "formats.writing",
    "Network": "network.model",
    "Frame": "network.frame",
    "Kind": "network.kinds",
    "Accuracy": "network.accuracy",
    "adjust": "network.result",
    "Adjustment": "network.result",
    "design": "studies.design",
    "plot": "report.views",
    "page": "report.views",
    "to_pandas": "report.views",
    "tune": "studies.tuning",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jadjust' has no attribute {name!r}")
    home = import_module(f"jadjust.{_HOMES[name]}")
    value = home if _HOMES[name] == name else getattr(home, name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
