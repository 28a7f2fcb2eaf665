"""Arrays and kernels. This is the only package that knows what a device is."""

from gnlr.backend.arrays import Array as Array
from gnlr.backend.arrays import DType as DType
from gnlr.backend.arrays import Pattern as Pattern
from gnlr.backend.arrays import Sparse as Sparse
from gnlr.backend.arrays import chunks as chunks
from gnlr.backend.arrays import sorted_set as sorted_set
from gnlr.backend.base import Backend as Backend
from gnlr.backend.cpu.compact import Compact as Compact
from gnlr.backend.cpu.host import HOST as HOST
from gnlr.backend.entrances import answers_like as answers_like
from gnlr.backend.entrances import callers_library as callers_library
from gnlr.backend.entrances import takes_any_array as takes_any_array
from gnlr.backend.kernels import HuberShape as HuberShape
from gnlr.backend.rows import Centred as Centred
from gnlr.backend.rows import Moments as Moments
from gnlr.backend.rows import Rescaled as Rescaled
from gnlr.backend.rows import RowSolutions as RowSolutions
from gnlr.backend.rows import RowSteps as RowSteps
from gnlr.backend.rows import RowSystems as RowSystems
from gnlr.backend.select import backend_of as backend_of
from gnlr.backend.select import device_for as device_for
from gnlr.backend.select import host_backend as host_backend
from gnlr.backend.select import namespace_of as namespace_of
from gnlr.backend.select import on_host as on_host
from gnlr.backend.select import select_backend as select_backend
