"""Stage 3: the charge phase and the reason for each change. It contains no message text.

- `table` has the phase machine and its transitions.
- `guards` computes the features that the transitions test.
- `charge_detection` decides whether the cell is charging.
- `cv_detection` distinguishes CV from CC.
- `cycles` records each charge, from entering a charging phase to leaving it.
"""

from twin.phases.state import CHARGING_PHASES
from twin.phases.table import TRANSITIONS, Transition, diagram, update_phase

__all__ = ["CHARGING_PHASES", "TRANSITIONS", "Transition", "diagram", "update_phase"]
