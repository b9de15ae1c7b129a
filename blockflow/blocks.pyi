# Tells type checkers in a checkout where blockflow.blocks is. A wheel has the package itself.
from blocks import *  # noqa: F403
