"""Moving arrays between ranks. All bulk traffic goes through `transfer`."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from mpi4py import MPI

from mpiprobe.aliases import Array, Comm

MESSAGE_BYTES = 1 << 30  # MPI counts are 32-bit, so longer arrays travel in pieces

Parcel = tuple[int, Array]
RowForm = tuple[tuple[int, ...], np.dtype]  # the shape and type of one row of an array
Delivery = tuple[int, Array, Array]  # the sender, the owned rows, and their values


def _pieces(array: Array) -> Iterator[Array]:
    flat = array.reshape(-1).view(np.uint8)
    return (flat[at : at + MESSAGE_BYTES] for at in range(0, flat.size, MESSAGE_BYTES))


def transfer(comm: Comm, sends: Iterable[Parcel], receives: Iterable[Parcel]) -> None:
    """Send and receive contiguous arrays whose sizes both sides know."""
    requests = [comm.Irecv([piece, MPI.BYTE], rank) for rank, array in receives for piece in _pieces(array)]
    requests += [comm.Isend([piece, MPI.BYTE], rank) for rank, array in sends for piece in _pieces(array)]
    MPI.Request.Waitall(requests)


def offsets(counts: Array | list[int]) -> Array:
    """0, then the running sums."""
    result = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def starts_of(comm: Comm, count: int) -> Array:
    """Collective. Where each rank's `count` items begin, and the total."""
    counts = np.empty(comm.size, np.int64)
    comm.Allgather(np.array([count], np.int64), counts)
    return offsets(counts)


def even_starts(n: int, parts: int) -> Array:
    return offsets(n // parts + (np.arange(parts) < n % parts))


def by_rank(array: Array, counts: Array) -> list[Parcel]:
    """Consecutive slices of `array`, for the ranks with a count."""
    ends = np.cumsum(counts)
    return [(int(rank), array[ends[rank] - counts[rank] : ends[rank]]) for rank in np.flatnonzero(counts)]


def swap_counts(comm: Comm, counts: Array) -> Array:
    """Collective. How much each rank has for this one."""
    incoming = np.empty(comm.size, np.int64)
    comm.Alltoall(counts.astype(np.int64), incoming)
    return incoming


def swap(comm: Comm, array: Array, counts: Array, incoming: Array, out: Array | None = None) -> Array:
    """Collective. An all-to-all along the first axis of `array`, which is ordered by destination."""
    if comm.size == 1 and out is None:
        return array
    if out is None:
        out = np.empty((incoming.sum(), *array.shape[1:]), array.dtype)
    transfer(comm, by_rank(np.ascontiguousarray(array), counts), by_rank(out, incoming))
    return out


def _by_owner(starts: Array, ids: Array) -> tuple[Array | None, Array]:
    """The order that groups `ids` by owner (None if they are), and each owner's count."""
    if len(starts) == 2:
        return None, np.array([ids.size])
    if np.all(ids[1:] >= ids[:-1]):
        return None, np.diff(np.searchsorted(ids, starts))
    # Narrow keys get a radix sort.
    owners = (np.searchsorted(starts, ids, side="right") - 1).astype(np.min_scalar_type(len(starts)))
    return np.argsort(owners, kind="stable"), np.bincount(owners, minlength=len(starts) - 1)


def route(comm: Comm, starts: Array, ids: Array, *arrays: Array) -> list[Array]:
    """Collective. Send each id, with its items of `arrays`, to the rank whose range holds it."""
    order, counts = _by_owner(starts, ids)
    incoming = swap_counts(comm, counts)
    return [swap(comm, a if order is None else a[order], counts, incoming) for a in (ids, *arrays)]


class Halo:
    """A plan for exchanging data about the global rows `ids` with their owners. All calls are collective."""

    def __init__(self, comm: Comm, starts: Array, ids: Array) -> None:
        self.comm = comm
        self.order, self.counts = _by_owner(starts, ids)
        self.served_counts = swap_counts(comm, self.counts)
        # The owned rows that other ranks (and this one) asked for, rank by rank.
        self.served = self.scatter(ids.astype(np.int64, copy=False)) - starts[comm.rank]

    def gather(self, owned: Array, out: Array | None = None) -> Array:
        """The owners' values for `ids`."""
        outgoing = np.take(owned, self.served, axis=0)
        if self.order is None:
            return swap(self.comm, outgoing, self.served_counts, self.counts, out)
        grouped = swap(self.comm, outgoing, self.served_counts, self.counts)
        out = np.empty_like(grouped) if out is None else out
        out[self.order] = grouped
        return out

    def scatter(self, values: Array) -> Array:
        """Send a value for each id to its owner; what arrives lines up with `served`."""
        return swap(self.comm, self._grouped(values), self.counts, self.served_counts)

    def collected(self, values: Array) -> Array:
        """Undo `gather`, where the ranks' ids have each row once."""
        arrived = self.scatter(values)
        owned = np.empty_like(arrived)
        owned[self.served] = arrived
        return owned

    def deliver(self, values: Array | None, form: Callable[[int], RowForm | None]) -> list[Delivery]:
        """As `scatter`, but sender by sender, and without a copy of this rank's own values.

        `form` tells what a rank sends for each id; None, like `values`, for a rank that sends nothing.
        """
        me = self.comm.rank
        sends = {} if values is None else dict(by_rank(self._grouped(values), self.counts))
        arrived = [
            (rank, rows, sends.pop(me) if rank == me else np.empty((len(rows), *sent[0]), sent[1]))
            for rank, rows in by_rank(self.served, self.served_counts)
            if (sent := form(rank)) is not None
        ]
        transfer(self.comm, sends.items(), [(rank, array) for rank, _, array in arrived if rank != me])
        return arrived

    def _grouped(self, values: Array) -> Array:
        return np.ascontiguousarray(values) if self.order is None else values[self.order]


def stream_to_root(comm: Comm, pieces: Iterable[Array]) -> Iterator[Array]:
    """Collective. On rank 0, yield every rank's pieces in rank order; elsewhere, yield nothing.

    Rank 0 holds one piece at a time, and must exhaust the iterator.
    """
    if comm.rank == 0:
        yield from pieces
        for rank in range(1, comm.size):
            comm.send(None, rank)  # its turn: unasked messages would pile up here
            while (header := comm.recv(source=rank)) is not None:
                piece = np.empty(*header)
                transfer(comm, [], [(rank, piece)])
                yield piece
    else:
        comm.recv(source=0)
        for piece in pieces:
            comm.send((piece.shape, piece.dtype), 0)
            transfer(comm, [(0, np.ascontiguousarray(piece))], [])
        comm.send(None, 0)
