"""What can go wrong between a client and a server."""


class MmsError(Exception):
    """The root of this package's failures."""


class DisconnectedError(MmsError):
    """There is no association: it could not be made, or it was lost."""


class SilentError(MmsError):
    """The server had not answered by the deadline."""


class RefusedError(MmsError):
    """The server said no. The text names the reference and the server's reason."""


class ListenError(MmsError):
    """A server cannot listen at its address."""
