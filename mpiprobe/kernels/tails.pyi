from mpiprobe.aliases import Array

def parcels(
    starts: Array,
    pieces: Array,
    major: Array,
    first: int,
    ends: Array,
    rows: Array | None = None,
    sizes: Array | None = None,
) -> None: ...
