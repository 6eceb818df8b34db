"""The causes for which the server keeps a client waiting."""

import enum


class WaitCause(enum.Enum):
    """Why a client has no answer yet. The client is told the value, which says nothing of other requests."""

    LIBRARY = "the server is reading its library"
    MEMORY = "the server is busy with other large requests of this ticket"
    BATCHING = "the round starts after {seconds:g} s"
    MIN_CLIENTS = "the round starts once {clients} clients have come, or after {seconds:g} s"
    FOLLOWERS = "the round starts once the other followers have answered"
    LINK_BUSY = "the multicast is busy with an earlier round"
    PLANNING = "the server is planning the round"
