"""How a kernel refuses a model."""


class UnsupportedModel(ValueError):
    """The kernel cannot sample this model correctly. The message names the site and the reason."""


def refusal(site: str, reason: str) -> UnsupportedModel:
    return UnsupportedModel(f"Cannot sample site {site!r}: {reason}.")
