"""What an archive's subintegrations say of their weights, their drift and their jitter.

`_blocks` sums them in a bounded number of blocks of time, and all the rest reads that.
`_drift` follows the pulse through the blocks. `_cells` finds the noise and brightness of each
patch, which is one channel of one block, and from them each block's phase. `_weights` turns them
into an average's weights. `_strays` finds the phases that do not belong. From the rest, `_jitter`
measures one archive's jitter, and `_band_jitter` that of a band.
"""

from ._band_jitter import band_jitter as band_jitter
from ._band_jitter import updated as updated
from ._blocks import Blocks as Blocks
from ._cells import Cells as Cells
from ._cells import Variances as Variances
from ._drift import find_drift as find_drift
from ._drift import pulse_track as pulse_track
from ._jitter import LEAST_POINTS as LEAST_POINTS
from ._jitter import Phases as Phases
from ._jitter import proven_rate as proven_rate
from ._weights import best_weights as best_weights
from ._weights import quiet_weights as quiet_weights
