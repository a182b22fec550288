from mpiprobe.aliases import Array

def parcels(
    starts: Array,
    pieces: Array,
    major: Array,
    parts: int,
    ends: Array,
    rows: Array | None = None,
    sizes: Array | None = None,
) -> None: ...
