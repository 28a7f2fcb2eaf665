"""Arrays and kernels. This is the only package that knows what a device is."""

from gnlr.backend.base import Array as Array
from gnlr.backend.base import Backend as Backend
from gnlr.backend.base import DType as DType
from gnlr.backend.base import HuberShape as HuberShape
from gnlr.backend.base import Pattern as Pattern
from gnlr.backend.base import RowSolutions as RowSolutions
from gnlr.backend.base import RowSystems as RowSystems
from gnlr.backend.base import stretches as stretches
from gnlr.backend.select import backend_of as backend_of
from gnlr.backend.select import namespace_of as namespace_of
from gnlr.backend.select import on_host as on_host
from gnlr.backend.select import select_backend as select_backend
