"""Differentiable least-squares adjustment for geodesy and surveying.

Names are imported on first use, so that `jadjust --help` does not pay for JAX. A new public
name goes into `_HOMES` here and into `__init__.pyi`, from which editors and type checkers learn it.
"""

from importlib import import_module

__version__ = "0.1.0"

_HOMES = {
    "Problem": "engine.problem.definition",
    "Group": "engine.problem.definition",
    "solve": "engine.solve",
    "solve_batch": "engine.solve",
    "Conditions": "engine.problem.conditions",
    "solve_conditions": "engine.solve",
    "root": "engine.solve",
    "models": "models",
    "compare": "studies.comparison.run",
    "Fit": "engine.fit",
    "Status": "engine.status",
    "Stop": "engine.problem.stop",
    "Autodiff": "engine.problem.linearizers",
    "Secant": "engine.problem.linearizers",
    "Linearizer": "engine.problem.linearizers",
    "Linearization": "engine.problem.linearizers",
    "Robust": "engine.robust.settings",
    "QDF": "engine.robust.weight_functions",
    "HampelLinear": "engine.robust.weight_functions",
    "Danish": "engine.robust.weight_functions",
    "Cutoff": "engine.robust.weight_functions",
    "Huber": "engine.robust.weight_functions",
    "Hampel": "engine.robust.weight_functions",
    "Tukey": "engine.robust.weight_functions",
    "Cauchy": "engine.robust.weight_functions",
    "IGG3": "engine.robust.weight_functions",
    "L1": "engine.robust.weight_functions",
    "Snooping": "engine.robust.weight_functions",
    "estimator": "engine.robust.estimators",
    "study": "studies.montecarlo.running",
    "Study": "studies.montecarlo.result",
    "Checkpoint": "formats.states.checkpoint",
    "sequential": "engine.sequential.state",
    "SequentialState": "engine.sequential.state",
    "extend": "network.extension",
    "save_state": "formats.states.files",
    "load_state": "formats.states.files",
    "read_epochs": "formats.epoch_reader",
    "epochs": "studies.monitoring.run",
    "Monitoring": "studies.monitoring.result",
    "InputError": "errors",
    "NotSolvedError": "errors",
    "NotConvergedWarning": "errors",
    "read": "formats.reading",
    "write": "formats.writing",
    "Network": "network.network",
    "Frame": "frame",
    "Kind": "network.model.kinds",
    "Accuracy": "network.model.accuracy",
    "adjust": "network.adjustment.result",
    "Adjustment": "network.adjustment.result",
    "design": "studies.design.run",
    "plot": "report.views",
    "page": "report.views",
    "to_pandas": "report.views",
    "tune": "studies.montecarlo.tuning",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'jadjust' has no attribute {name!r}")
    home = import_module(f"jadjust.{_HOMES[name]}")
    value = home if _HOMES[name] == name else getattr(home, name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
