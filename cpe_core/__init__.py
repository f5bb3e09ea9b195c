"""Models and controllers from many short experiments.

The public interface is what ``__all__`` lists here, in ``cpe_core.plants`` and in
``cpe_core.plots``.
"""

from . import plants
from ._adaptive import (
    AdaptiveIdentifier,
    DistributedIdentifier,
    identify_adaptive,
    identify_distributed,
)
from ._design import OnlineDesign, Slot, design_inputs
from ._errors import InfeasibleError, NotInformativeError
from ._experiments import Experiments
from ._feedback import Feedback, lqr, stabilize
from ._identified import IdentifiedSystem
from ._identify import identify
from ._informativity import RankReport, excitation, excitation_order, least_length, rank_condition
from ._mpc import Plan, PredictiveController
from ._optimize import optimize_inputs, singular_value_ceiling
from ._order import OrderSelection
from ._reading import read_experiments
from ._splitting import split_experiments
from ._structures import Cumulative, Hybrid, Mosaic, hankel
from ._system import LinearSystem
from ._weights import conditioning_weights, estimate_weights

__all__ = [
    "AdaptiveIdentifier",
    "Cumulative",
    "DistributedIdentifier",
    "Experiments",
    "Feedback",
    "Hybrid",
    "IdentifiedSystem",
    "InfeasibleError",
    "LinearSystem",
    "Mosaic",
    "NotInformativeError",
    "OnlineDesign",
    "OrderSelection",
    "Plan",
    "PredictiveController",
    "RankReport",
    "Slot",
    "conditioning_weights",
    "design_inputs",
    "estimate_weights",
    "excitation",
    "excitation_order",
    "hankel",
    "identify",
    "identify_adaptive",
    "identify_distributed",
    "least_length",
    "lqr",
    "optimize_inputs",
    "plants",
    "rank_condition",
    "read_experiments",
    "singular_value_ceiling",
    "split_experiments",
    "stabilize",
]
