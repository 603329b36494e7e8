"""All experiments, by name."""

from .complexity import COMPLEXITY
from .exit import EXIT
from .known_channel import BRANCHES, DIVERSITY, ORDERING, SHORTCUTS
from .parameters import BETA, STAGES
from .tracking import ADAPTIVE_16QAM, ADAPTIVE_QPSK, CODED, JAKES

EXPERIMENTS = {
    experiment.name: experiment
    for experiment in (
        ORDERING,
        BRANCHES,
        ADAPTIVE_QPSK,
        ADAPTIVE_16QAM,
        JAKES,
        CODED,
        EXIT,
        COMPLEXITY,
        DIVERSITY,
        STAGES,
        BETA,
        SHORTCUTS,
    )
}
