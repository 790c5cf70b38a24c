# The public names of `jaxopf.learn`. Type checkers read this file, and so does lazy_loader at run time.
# It accepts only imports that start with a single dot.

from .completion.method import Completion as Completion
from .lagrangian.two_stage import retrain_region as retrain_region
from .losses import lagrangian_loss as lagrangian_loss
from .losses import physics_loss as physics_loss
from .losses import update_multipliers as update_multipliers
from .method import Method as Method
from .reexports import dre as dre
from .reexports import feasible_set as feasible_set
from .reexports import partition as partition
from .reexports import physical_layer as physical_layer
