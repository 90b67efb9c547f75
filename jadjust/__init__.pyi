"""The public names. `__init__.py` reads this list, and imports each name on first use."""

from jadjust import models as models
from jadjust.devices import use_device as use_device
from jadjust.engine.fit import Fit as Fit
from jadjust.engine.jaxtools.executables import keep_compiled as keep_compiled
from jadjust.engine.problem.conditions import Conditions as Conditions
from jadjust.engine.problem.definition import Group as Group, Problem as Problem
from jadjust.engine.problem.linearizers import (
    Autodiff as Autodiff,
    Linearization as Linearization,
    Linearizer as Linearizer,
    Secant as Secant,
)
from jadjust.engine.problem.stop import Stop as Stop
from jadjust.engine.robust.estimators import Robust as Robust, estimator as estimator
from jadjust.engine.robust.high_breakdown import LTS as LTS, MM as MM
from jadjust.engine.robust.pope import Tau as Tau
from jadjust.engine.robust.weight_functions import (
    IGG3 as IGG3,
    L1 as L1,
    QDF as QDF,
    Cauchy as Cauchy,
    Cutoff as Cutoff,
    Danish as Danish,
    Hampel as Hampel,
    HampelLinear as HampelLinear,
    Huber as Huber,
    Snooping as Snooping,
    Tukey as Tukey,
)
from jadjust.engine.sequential.state import (
    SequentialState as SequentialState,
    sequential as sequential,
)
from jadjust.engine.shorthands import root as root, solve_conditions as solve_conditions
from jadjust.engine.solve import solve as solve, solve_batch as solve_batch
from jadjust.engine.status import Status as Status
from jadjust.errors import (
    InputError as InputError,
    NotConvergedWarning as NotConvergedWarning,
    NotSolvedError as NotSolvedError,
)
from jadjust.formats.reading import (
    read as read,
    read_epochs as read_epochs,
    read_sights as read_sights,
)
from jadjust.formats.states.checkpoint import Checkpoint as Checkpoint
from jadjust.formats.states.files import load_state as load_state, save_state as save_state
from jadjust.formats.states.lock import lock_state as lock_state
from jadjust.formats.states.trials import TrialFile as TrialFile
from jadjust.formats.writing import write as write
from jadjust.frame import Frame as Frame
from jadjust.network.adjustment.many import adjust_many as adjust_many
from jadjust.network.adjustment.result import Adjustment as Adjustment, adjust as adjust
from jadjust.network.extension import extend as extend
from jadjust.network.model.accuracy import Accuracy as Accuracy
from jadjust.network.model.kinds import Kind as Kind
from jadjust.network.network import Network as Network
from jadjust.report.views import page as page, plot as plot, to_pandas as to_pandas
from jadjust.studies.comparison.run import compare as compare
from jadjust.studies.design.run import design as design
from jadjust.studies.monitoring.criteria import Limit as Limit
from jadjust.studies.monitoring.result import Monitoring as Monitoring
from jadjust.studies.monitoring.run import epochs as epochs
from jadjust.studies.montecarlo.own.estimators import OwnEstimator as OwnEstimator
from jadjust.studies.montecarlo.own.figures import Trial as Trial
from jadjust.studies.montecarlo.result import Study as Study
from jadjust.studies.montecarlo.run import study as study
from jadjust.studies.pooled.result import PooledStudy as PooledStudy
from jadjust.studies.pooled.run import study_many as study_many
from jadjust.studies.propagation.run import propagate as propagate
from jadjust.studies.tuning.run import tune as tune

__version__: str
