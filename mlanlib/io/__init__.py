"""Files: PSRFITS archives, templates and tim files."""

from ._fits import looks_like_fits as looks_like_fits
