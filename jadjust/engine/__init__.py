"""Problems, linearizers, iteration, reweighting and statistics. Knows nothing of surveying."""

import jadjust.linalg  # noqa: F401  (turns on float64)
