"""What mi-speckle raises and warns."""

import warnings


class SpeckleError(ValueError):
    """Bad or unsupported input. The message names the object, the cause and the mend."""


class SpeckleWarning(UserWarning):
    """The render went on, but its result may not be what was meant."""


def warn(message: str) -> None:
    warnings.warn(message, SpeckleWarning, stacklevel=2)
