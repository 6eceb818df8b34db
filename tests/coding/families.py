"""Families of instances from the literature, made from their definitions.

Each function gives an instance and the length of the code that is known for it.
"""

import itertools
import math
import random

from hushcast.coding import Instance


def graph_of(points, has):
    """Each point is a message, and a client that wants it and has the other points where `has` holds."""
    points = list(points)
    clients = [(i, [j for j, b in enumerate(points) if a != b and has(a, b)]) for i, a in enumerate(points)]
    return Instance(len(points), clients)


def relabelled(instance, seed):
    """The same instance, with its messages and its clients shuffled."""
    rng = random.Random(seed)
    name = rng.sample(range(instance.messages), instance.messages)
    clients = [(name[client.wants], [name[j] for j in client.has]) for client in instance.clients]
    rng.shuffle(clients)
    return Instance(instance.messages, clients)


def odd(a, b):
    return (a & b).bit_count() % 2 == 1


def neighbouring_side_information(n, held):
    """Each client has the next `held` messages on a circle."""
    return graph_of(range(n), lambda i, j: (j - i) % n <= held), n - held


def neighbouring_interference(n, ahead):
    """Each client lacks the next `ahead` messages, and as many before as still allow `ahead` + 1 rows."""
    behind = math.gcd(n, ahead + 1) - 1
    return graph_of(range(n), lambda i, j: ahead < (j - i) % n < n - behind), ahead + 1


def interlinked(inner):
    """Each inner client has the relays of all others, and each relay has its own inner message."""
    relays = [(j, [inner + j]) for j in range(inner)]
    others = [(inner + i, [j for j in range(inner) if j != i]) for i in range(inner)]
    return Instance(2 * inner, relays + others), inner + 1


def repeated(users, t, files):
    """Coded caching, where each piece of a file is at t users, and several users ask for one file."""
    pieces = list(itertools.product(range(files), itertools.combinations(range(users), t)))
    clients = []
    for user in range(users):
        has = [j for j, (_, holders) in enumerate(pieces) if user in holders]
        wanted = [
            j for j, (file, holders) in enumerate(pieces) if file == user % files and user not in holders
        ]
        clients += [(j, has) for j in wanted]
    return Instance(len(pieces), clients), math.comb(users, t + 1) - math.comb(users - files, t + 1)


def lacking(users, messages, lacked):
    """Each user wants all of the few messages that it lacks. No code is shorter than their number."""
    rng = random.Random(users)
    clients = []
    for _ in range(users):
        wanted = rng.sample(range(messages), lacked)
        clients += [(j, set(range(messages)) - set(wanted)) for j in wanted]
    return Instance(messages, clients), lacked


def peeters(T):
    """Pairs of vectors with product 1. Two pairs lack each other if both cross products are 0."""
    pairs = [(u, v) for u in range(1 << T) for v in range(1 << T) if odd(u, v)]
    return graph_of(pairs, lambda a, b: odd(a[0], b[1]) or odd(b[0], a[1])), T


def symplectic(dimension):
    """Non-zero vectors, of which orthogonal ones have each other."""
    half = dimension // 2

    def orthogonal(a, b):
        return odd(a >> half, b) == odd(a, b >> half)

    return graph_of(range(1, 1 << dimension), orthogonal), dimension + 1


def kneser(n):
    """Sets of three out of n, which have each other if they share exactly one element."""
    return graph_of(map(set, itertools.combinations(range(n), 3)), lambda a, b: len(a & b) == 1), n


def clebsch():
    """Words of four bits, which have each other if they differ in one bit or in all."""
    return graph_of(range(16), lambda a, b: (a ^ b).bit_count() in (1, 4)), 6


def schlaefli():
    """The 27 lines of a cubic surface, each with the ten that it meets: the zeros of an elliptic quadric."""

    def form(x):
        return (odd(x & 0b111, x >> 3) + (x & 0b001001).bit_count()) % 2

    return graph_of((x for x in range(1, 64) if not form(x)), lambda a, b: not form(a ^ b)), 7
